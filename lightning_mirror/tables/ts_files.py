"""The ``.ts`` files of the UEA archive and sktime, and the ``.tsf`` files of the Monash archive.

Both open with "@key value" lines, up to "@data". Each later line is a case or a series, with
colons between its fields and commas between its values.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..core.arguments import quoted
from ..core.limits import require_memory
from .containers import BYTES_A_CELL, check_width
from .notes import Notes, counted

CASE = "case"
DATA_LINE = re.compile(r"^[ \t]*@data[ \t]*$", re.IGNORECASE | re.MULTILINE)
FREQUENCIES: dict[str, dict[str, int]] = {
    "yearly": {"years": 1},
    "quarterly": {"months": 3},
    "monthly": {"months": 1},
    "weekly": {"weeks": 1},
    "daily": {"days": 1},
    "hourly": {"hours": 1},
    "half_hourly": {"minutes": 30},
    "minutely": {"minutes": 1},
}

Lines = list[tuple[int, str]]


def read_ts_file(text: str, notes: Notes) -> pd.DataFrame | None:
    """None if the text is in neither format."""
    if not (data := DATA_LINE.search(text, 0, 2**20)):
        return None
    preamble = text[: data.start()]
    keys = [
        (key.lower(), rest.split())
        for key, rest in re.findall(r"^[ \t]*@(\w+)(.*)", preamble, re.MULTILINE)
    ]
    if not keys:
        return None
    numbered = enumerate(text[data.end() :].split("\n"), preamble.count("\n") + 1)
    lines = [(n, line.strip()) for n, line in numbered if line.strip()[:1] not in ("", "#", "%")]
    if not lines:
        raise ValueError("The file has no data after its @data line.")
    attributes = [words for key, words in keys if key == "attribute"]
    if not attributes:
        return _read_cases(dict(keys), lines, notes)
    if lines[0][1].count(":") != len(attributes) or any(len(words) != 2 for words in attributes):
        raise ValueError(
            "The file is in Weka's ARFF format, which is not read. Save it as CSV or .ts; or read "
            "its rows without their names, with header=False (--no-header)."
        )
    return _read_series(attributes, "".join(dict(keys).get("frequency", ())), lines, notes)


def _numbers(cells: list[str], line: int) -> np.ndarray:
    try:
        return np.array([np.nan if c.strip() in ("?", "") else c for c in cells], dtype=float)
    except ValueError as error:
        raise ValueError(f"Line {line} holds a value that is no number: {error}.") from None


def _read_cases(keys: dict[str, list[str]], lines: Lines, notes: Notes) -> pd.DataFrame:
    """A row for each step of each case. ``attrs["cases"]`` names the target's column."""

    def is_set(key: str) -> bool:
        return "".join(keys.get(key, ())[:1]).lower() == "true"

    if not (is_set("classlabel") or is_set("targetlabel")):
        raise ValueError(
            "This .ts file has neither '@classLabel true' nor '@targetLabel true', so its cases "
            "have nothing to predict."
        )
    classes = {label.lower() for label in keys.get("classlabel", ())[1:]}
    declared = keys.get("dimensions") or keys.get("dimension") or [""]
    n_channels = int(declared[0]) if declared[0].isdigit() else None
    cases, labels, n_uneven = list[np.ndarray](), list[str | float](), 0
    for number, line in lines:
        # A timestamp has colons of its own, inside its brackets.
        *channels, label = re.split(r":(?![^()]*\))", line) if "(" in line else line.split(":")
        n_channels, label = n_channels or max(len(channels), 1), label.strip()
        if len(channels) != n_channels or "," in label:
            raise ValueError(
                f"Line {number} should hold {counted(n_channels, 'channel')} and a target, with "
                f"colons between them, but has {counted(len(channels) + 1, 'field')}."
            )
        if not is_set("classlabel"):
            labels.append(_numbers([label], number)[0])
        elif label.lower() in classes or label in ("?", "") or not classes:
            labels.append(np.nan if label in ("?", "") else label.lower())
        else:
            raise ValueError(
                f"Line {number} has the class {label!r}, but @classLabel lists "
                f"{quoted(sorted(classes))}."
            )
        if line.lstrip(": ").startswith("("):
            steps = _by_timestamp(channels, number)
            n_uneven += len(np.unique(np.diff(steps.index.to_numpy()).astype(float).round(9))) > 1
            cases.append(steps.to_numpy())
        else:
            values = [_numbers(channel.split(","), number) for channel in channels]
            cases.append(np.full((max(map(len, values)), n_channels), np.nan))
            for place, channel in enumerate(values):
                cases[-1][: len(channel), place] = channel
    if n_uneven:
        notes.alert(
            f"The timestamps of {counted(n_uneven, 'case')} are unevenly spaced. Their steps are "
            "taken as consecutive."
        )
    target = "class" if is_set("classlabel") else "target"
    numbers = np.repeat(np.arange(len(cases)), [len(case) for case in cases])
    frame = pd.DataFrame(np.vstack(cases)).add_prefix("dim_")
    frame.insert(0, CASE, numbers)
    frame[target] = pd.Series(labels).iloc[numbers].to_numpy()
    frame.attrs["cases"] = target
    notes.add(
        f"The file is in the UEA .ts format, with {counted(len(cases), 'case')} of "
        f"{counted(cases[0].shape[1], 'channel')}, named from 'dim_0'."
    )
    return frame


def _by_timestamp(channels: list[str], line: int) -> pd.DataFrame:
    """Channels of "(time,value)" pairs, side by side and in time order."""
    pairs = [re.findall(r"\(([^()]*),([^(),]*)\)", channel) for channel in channels]
    if [len(found) for found in pairs] != [channel.count("(") for channel in channels]:
        raise ValueError(f"Line {line} has an entry that is no '(time,value)' pair.")
    stamps = [stamp.strip() for found in pairs for stamp, _ in found]
    try:
        times = np.array(stamps, dtype=float)
    except ValueError:
        dates = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
        times = (dates - dates.min()).total_seconds().to_numpy()
    distinct, rows = np.unique(times, return_inverse=True)
    places = np.repeat(np.arange(len(pairs)), [len(found) for found in pairs])
    if np.isnan(times).any() or len(np.unique(rows * len(pairs) + places)) < len(rows):
        raise ValueError(
            f"Line {line} has a timestamp that is repeated, or is neither a number nor a date "
            "such as 2024-01-31 18:30."
        )
    steps = np.full((len(distinct), len(pairs)), np.nan)
    steps[rows, places] = _numbers([value for found in pairs for _, value in found], line)
    return pd.DataFrame(steps, distinct)


def _read_series(
    attributes: list[list[str]], frequency: str, lines: Lines, notes: Notes
) -> pd.DataFrame:
    """A column for each series, lined up by date where the file has start times."""
    check_width(len(lines))
    kinds = [kind.lower() for _, kind in attributes]
    step = FREQUENCIES.get(frequency.lower())
    if found := re.fullmatch(r"(\d+)_(second|minute|hour|day)s?", frequency.lower()):
        step = {f"{found[2]}s": int(found[1])}
    labels, starts, series = [], [], []
    for number, line in lines:
        *fields, values = line.split(":")
        if len(fields) != len(kinds):
            raise ValueError(f"Line {number} does not have the {len(kinds)} attributes declared.")
        labels.append([f for f, kind in zip(fields, kinds, strict=True) if kind != "date"])
        starts.append(fields[kinds.index("date")] if "date" in kinds else "")
        series.append(pd.Series(_numbers(values.split(","), number)))
    names = [" ".join(fields[:1]) for fields in labels]
    if len(set(names)) < len(names):
        names = [" ".join([*fields, str(n)]) for n, fields in enumerate(labels, start=1)]
    if step and "date" in kinds:
        longest = pd.Series([len(one) for one in series]).groupby(starts).max()
        dates = {
            start: pd.date_range(
                pd.to_datetime(start, format="%Y-%m-%d %H-%M-%S"),
                periods=length,
                freq=pd.DateOffset(**step)
                if {"years", "months"} & set(step)
                else pd.Timedelta(**step),
                name="date",
            )
            for start, length in longest.items()
        }
        series = [
            s.set_axis(dates[start][: len(s)]) for s, start in zip(series, starts, strict=True)
        ]
    elif len(set(zip(starts, map(len, series), strict=True))) > 1:
        raise ValueError(
            "The series of this Monash .tsf file differ in start or length, and it has no start "
            "times with a known @frequency by which to line them up."
        )
    n_rows = len(np.unique(np.concatenate([one.index for one in series])))
    require_memory(BYTES_A_CELL * n_rows * len(series), "Lining up these series")
    frame = pd.concat(series, axis=1, keys=names, sort=True)
    notes.add(
        f"The file is in the Monash .tsf format. Each of its {len(names)} series is a column."
    )
    return frame.reset_index(drop=frame.index.name is None)
