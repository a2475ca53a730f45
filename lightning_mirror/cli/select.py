"""``lightning-mirror select``: from a file to a printed selection and three result files."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.alerts import MirrorWarning
from ..core.arguments import check_level
from ..core.files import write_all
from ..core.limits import linear_bytes
from ..core.progress import progress
from ..data.cases import holds_cases
from ..data.inputs import Inputs
from ..data.overview import merged
from ..data.windows import SERIES_OPTIONS, series_inputs
from ..select import select_from
from ..tables.read import READ_OPTIONS, read_table
from .advice import next_step

OUTPUTS = ("selection.json", "selection.csv", "report.html")


def select(options: dict[str, Any], words: Sequence[str]) -> None:
    """``options`` are the parsed ``words`` of the command."""

    def taken(*names: str) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    file, folder = Path(options.pop("file")), Path(options.pop("out"))
    is_quiet = taken("quiet", "traceback", "command").get("quiet", False)
    check_level(options.get("fdr", 0.1))
    _check_folder(folder, file)
    if "difference" in options:
        options["difference"] = options["difference"] or True
    together, is_grouped = options.pop("group", []), bool(options.pop("groups", None))
    reading, windowing = (
        taken(*READ_OPTIONS),
        taken("target", "lookback", "horizon", *SERIES_OPTIONS),
    )

    alerts = _Warnings()
    with alerts.caught(), progress(not is_quiet):
        frame = read_table(file, **reading)
        defaults = {"target": frame.attrs["cases"]} if holds_cases(frame) else {"lookback": 1}
        windowing = defaults | windowing
        inputs = series_inputs(frame, **{"target": []} | windowing)
        del frame
        groups = _groups(inputs, options.get("controls"), together, is_grouped)
        if options["model"] != "linear":
            alerts.print_from_now()
        selection = select_from(replace(inputs, groups=groups), **options)
    about_data = [
        text for text in alerts.caught_texts if text not in selection.diagnostics.warnings
    ]
    selection = selection.replace(
        notes=dict.fromkeys([*selection.notes, *about_data]),
        alerts=dict.fromkeys([*selection.alerts, *about_data]),
        settings={"file": file.name}
        | windowing
        | reading
        | selection.settings
        | next_step(words, inputs, selection, is_grouped),
    )
    # Written first, in case a pipe closes on the output; printed even if writing fails.
    try:
        write_all({folder / name: selection.content(Path(name).suffix) for name in OUTPUTS})
    finally:
        for note in selection.notes:
            if note in selection.alerts:
                alerts.show(note)
            elif note not in inputs.notes or not is_quiet:
                print(f"Note: {note}", file=sys.stderr)
        print(selection)
    if not is_quiet:
        print(f"Wrote {', '.join(OUTPUTS)} to {folder}", file=sys.stderr)


class _Warnings:
    """The package's warnings, each printed once. Ahead of long work they are printed at once."""

    def __init__(self) -> None:
        self.caught_texts: list[str] = []
        self.shown: set[str] = set()
        self.is_printing = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        show_other = warnings.showwarning

        def record(
            message: Warning | str, category: type[Warning], *more: Any, **named: Any
        ) -> None:
            if not issubclass(category, MirrorWarning):
                show_other(message, category, *more, **named)
                return
            self.caught_texts.append(str(message))
            if self.is_printing:
                self.show(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", MirrorWarning)
            warnings.showwarning = record
            yield

    def print_from_now(self) -> None:
        self.is_printing = True
        for text in self.caught_texts:
            self.show(text)

    def show(self, text: str) -> None:
        if text not in self.shown:
            self.shown.add(text)
            print(f"Warning: {text}", file=sys.stderr)


def _groups(inputs: Inputs, controls: Any, together: list[list[str]], is_grouped: bool) -> Any:
    """For ``groups=``. Groups that share a column, whether named or found, become one."""
    if not together:
        return "auto" if is_grouped else None
    if is_grouped:
        with warnings.catch_warnings():
            # What it says of duplicates may not hold for the final groups.
            warnings.simplefilter("ignore", MirrorWarning)
            design = replace(inputs, groups="auto").design(controls, memory=linear_bytes)
        found: dict[int, list[str]] = {}
        for name, feature in zip(design.columns, design.feature_of, strict=True):
            if feature >= 0 and name not in (inputs.one_hot or {}):
                found.setdefault(feature, []).append(name)
        together = together + [names for names in found.values() if len(names) > 1]
    return {name: " + ".join(group) for group in merged(together) for name in group}


def _check_folder(folder: Path, file: Path) -> None:
    """Before the work, so that it is not lost for want of a place to put it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"--out {folder}: {existing} is not a folder that can be written to.")
    for path in (folder / name for name in OUTPUTS):
        if path.is_dir() or path.resolve() == file.resolve():
            raise ValueError(f"--out {folder} would overwrite {path}. Choose another folder.")
