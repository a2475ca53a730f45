"""Which of 163 variables at 18 European stations help to forecast tomorrow in Basel?

PATH is dataset/weather_prediction_dataset.csv (it may be gzipped, or be a folder that holds it)
from github.com/florian-huber/weather_prediction_dataset: ECA&D data (Klein Tank et al. 2002),
compiled by Huber et al.
"""

import argparse
from pathlib import Path

import lightning as L

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel, read_table

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", metavar="PATH", type=Path)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
path = next(options.path.glob("weather*.csv*"), options.path)
if not path.is_file():
    parser.error(f"there is no weather file at {path}")

data = MirrorDataModule.from_series(
    read_table(path), target="BASEL_temp_mean", lookback=3, ignore=["MONTH"], seed=options.seed
)
selector = MirrorSelector(fdr=0.2, filename=None, verbose=False)
trainer = L.Trainer(
    max_epochs=10, callbacks=[selector], devices=1, logger=False, enable_checkpointing=False
)
trainer.fit(SequenceModel(data.n_features, seed=options.seed), datamodule=data)
print(selector.selection)
