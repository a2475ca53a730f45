"""Separate recordings, each with one label, as one window a recording."""

from __future__ import annotations

from dataclasses import fields

import numpy as np
import pandas as pd

from ..core.arguments import check_count, quoted
from ..core.limits import require_memory
from ..core.seeds import random_stream
from ..tables.arrays import as_list, column_positions
from ..tables.codes import as_numbers, declared_codes, warn_of_codes
from ..tables.notes import Notes, counted
from ..tables.options import SeriesOptions
from ..tables.ts_files import CASE
from .design import MIN_ROWS
from .table_inputs import TableInputs

CASE_OPTIONS = ("ignore", "missing", "missing_codes", "fill_limit", "max_missing", "rules")


def holds_cases(frame: pd.DataFrame) -> bool:
    return "cases" in getattr(frame, "attrs", ()) and CASE in frame.columns


def case_inputs(
    frame: pd.DataFrame, targets: list[str], lookback: int | None, options: SeriesOptions
) -> TableInputs:
    """From the frame that ``read_table`` makes of a .ts file. Cases are aligned at their ends."""
    target = frame.attrs["cases"]
    if targets not in ([], [target]):
        raise ValueError(
            f"The target of this .ts file is called {target!r}; got {quoted(targets)}."
        )
    given = [f.name for f in fields(options) if getattr(options, f.name) not in (f.default, [])]
    if unusable := [name for name in given if name not in CASE_OPTIONS]:
        raise ValueError(
            f"A .ts file holds separate cases, which {quoted(unusable)} does not suit."
        )
    notes = Notes(*(list(frame.attrs.get(key, ())) for key in ("notes", "warnings")))
    channels = frame.drop(columns=[CASE, target]).astype(float).reset_index(drop=True)
    ignored = column_positions("ignored channel", options.ignore, list(channels))
    channels = channels.drop(columns=channels.columns[ignored])
    for name, codes in declared_codes(as_list(options.missing_codes), list(channels)).items():
        channels[name] = channels[name].replace([*as_numbers(codes), np.inf, -np.inf], np.nan)
    warn_of_codes({str(name): values.to_numpy() for name, values in channels.items()}, notes)

    # Some files pad their shorter cases with missing values.
    case = pd.factorize(frame[CASE])[0]
    is_real = channels.notna().any(axis=1)[::-1].groupby(case[::-1]).cummax()[::-1].to_numpy()
    age = channels[is_real].groupby(case[is_real]).cumcount(ascending=False).to_numpy()
    is_recent = age < (np.inf if lookback is None else check_count("lookback", lookback))
    steps, age = np.flatnonzero(is_real)[is_recent], age[is_recent]
    channels, labels = channels.iloc[steps], frame[target].iloc[steps]
    channels, is_whole = _without_missing(channels, labels, case[steps], options, notes)
    channels, labels, age = channels[is_whole], labels[is_whole], age[is_whole]
    if channels.empty:
        raise ValueError("The file has no channel to test.")

    # These files are often sorted by class, and it is the last rows that are held out.
    case = pd.factorize(case[steps][is_whole])[0]
    n_cases, n_steps = int(case.max()) + 1, int(age.max()) + 1
    row = random_stream(0, "cases").permutation(n_cases)[case]
    require_memory(8 * n_cases * n_steps * channels.shape[1], "Padding these cases")
    X = np.tile(channels.mean().to_numpy(), (n_cases, n_steps, 1))
    X[row, n_steps - 1 - age] = channels.to_numpy()
    notes.add(f"Each case is one window of {counted(n_steps, 'step')}. The cases are shuffled.")
    if (shortest := np.bincount(case).min()) < n_steps:
        notes.add(
            f"Shorter cases, of {counted(shortest, 'step')} or more, are padded at the start with "
            "each channel's mean."
        )
    return TableInputs(
        X,
        labels.groupby(row).first().to_numpy(),
        [str(name) for name in channels],
        series=np.arange(n_cases),
        notes=tuple(notes.lines),
        warnings=tuple(notes.warnings),
        advice=tuple(notes.advice),
        question={
            "target": target,
            "unit": None,
            "lookback": n_steps,
            "horizon": 0,
            "step_size": None,
            "cases": n_cases,
        },
    )


def _without_missing(
    channels: pd.DataFrame,
    labels: pd.Series,
    case: np.ndarray,
    options: SeriesOptions,
    notes: Notes,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The channels that are kept, and for each step whether its case is complete."""
    counts = channels.isna().sum()
    if options.missing == "error" and (counts.any() or labels.hasnans):
        raise ValueError(
            f"Values are missing in {quoted(counts.index[counts > 0]) or 'the target'}. Use "
            "missing='drop' to leave out the cases that lack any, or missing='fill' to fill them."
        )
    if options.missing == "fill" and counts.any():
        # A case is seen whole, so a later value may stand in for an earlier one.
        filled = channels.groupby(case).ffill(limit=options.fill_limit)
        channels = filled.fillna(channels.groupby(case).bfill(limit=options.fill_limit))
        notes.alert(
            f"{counts.sum() - channels.isna().sum().sum()} missing values are filled from at most "
            f"{options.fill_limit} steps away, in {quoted(counts.index[counts > 0])}."
        )
    if len(sparse := channels.columns[channels.isna().mean() > options.max_missing]):
        channels = channels.drop(columns=sparse)
        notes.alert(
            f"Left out, with over {options.max_missing:.0%} of their values missing "
            f"(max_missing, --max-missing): {quoted(sparse, 30)}."
        )
    lacking = np.unique(case[channels.isna().any(axis=1).to_numpy() | labels.isna().to_numpy()])
    if len(lacking):
        is_filled = options.missing == "fill"
        way = "a greater fill_limit (--fill-limit)" if is_filled else "missing (--missing fill)"
        lost = f"{len(lacking)} of {len(np.unique(case))} cases are left out for missing values."
        lost += f" To fill the channels, use {way}." * bool(channels.isna().any(axis=None))
        if len(np.unique(case)) - len(lacking) < MIN_ROWS:
            raise ValueError(f"Too few rows: {lost}")
        notes.alert(lost)
    return channels, ~np.isin(case, lacking)
