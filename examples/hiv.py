"""Which positions of the HIV protease bear on resistance to each of seven drugs?

PATH is a folder with PI_DATA.txt and PI_tsm.txt from the Stanford HIV Drug Resistance Database
(Rhee et al. 2006; hivdb.stanford.edu). A position is one group of 0/1 mutation indicators. The
second file lists positions found by a separate treatment study: a proxy for the truth, so a
position that is not on it is not thereby false.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_mirror import GroupGaussianMirror

DRUGS = ["APV", "ATV", "IDV", "LPV", "NFV", "RTV", "SQV"]
MIN_CARRIERS = 3


def indicators(isolates: pd.DataFrame) -> pd.DataFrame:
    """A column such as "10.F" for each mutation that enough isolates carry."""
    table = pd.DataFrame(
        {
            f"{position}.{letter}": isolates[f"P{position}"].str.contains(letter, na=False)
            for position in range(1, 100)
            for letter in "ACDEFGHIKLMNPQRSTVWY"
        }
    )
    table = table.loc[:, table.sum() >= MIN_CARRIERS]
    # Mutations that always occur together cannot be told apart.
    return table.loc[:, ~table.T.duplicated(keep=False)]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", metavar="PATH", type=Path)
path = parser.parse_args().path
folder = path if path.is_dir() else path.parent
for name in ("PI_DATA.txt", "PI_tsm.txt"):
    if not (folder / name).is_file():
        parser.error(f"there is no {name} in {folder}")

isolates = pd.read_csv(folder / "PI_DATA.txt", sep="\t", dtype=str, keep_default_na=False)
listed = {line.split()[0] for line in (folder / "PI_tsm.txt").read_text().splitlines() if line}
print("drug  isolates  selected  listed  positions (* is not on the list)")
for drug in DRUGS:
    resistance = pd.to_numeric(isolates[drug], errors="coerce").dropna()
    X = indicators(isolates.loc[resistance.index])
    groups = [column.split(".")[0] for column in X.columns]
    found = GroupGaussianMirror(fdr=0.2, groups=groups).fit(X, np.log(resistance)).selection_.names
    positions = " ".join(p if p in listed else f"{p}*" for p in sorted(found, key=int))
    print(f"{drug:4}  {len(X):8}  {len(found):8}  {len(listed.intersection(found)):6}  {positions}")
