"""``lightning-mirror select``: from a file to a printed selection and three result files."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import Any

from ..core.alerts import MirrorWarning
from ..core.arguments import check_level
from ..core.files import write_all
from ..core.progress import progress
from ..data.windows import SERIES_OPTIONS, series_inputs
from ..select import select_features
from ..tables.read import READ_OPTIONS, read_table

OUTPUTS = ("selection.json", "selection.csv", "report.html")


def select(options: dict[str, Any]) -> None:
    def taken(*names: str) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    file, folder = Path(options.pop("file")), Path(options.pop("out"))
    is_quiet = taken("quiet", "traceback", "command").get("quiet", False)
    check_level(options.get("fdr", 0.1))
    _check_folder(folder, file)
    if "difference" in options:
        options["difference"] = options["difference"] or True
    if together := options.pop("group", None):
        if "groups" in options:
            raise ValueError("Use --group or --groups auto, not both.")
        options["groups"] = {name: " + ".join(group) for group in together for name in group}
    reading, windowing = (
        taken(*READ_OPTIONS),
        taken("target", "lookback", "horizon", *SERIES_OPTIONS),
    )

    with warnings.catch_warnings(), progress(not is_quiet):
        # Each is also among the selection's notes or diagnostics, and is printed from there.
        warnings.simplefilter("ignore", MirrorWarning)
        with warnings.catch_warnings(record=True) as alerts:
            warnings.simplefilter("always", MirrorWarning)
            inputs = series_inputs(read_table(file, **reading), **windowing)
        selection = select_features(inputs, **options)
    selection = selection.replace(
        settings={"file": file.name} | windowing | reading | selection.settings
    )
    # Written first, in case a pipe closes on the output; printed even if writing fails.
    try:
        write_all({folder / name: selection.content(Path(name).suffix) for name in OUTPUTS})
    finally:
        warned = {str(alert.message) for alert in alerts}
        for note in selection.notes:
            if note in warned or note not in inputs.notes or not is_quiet:
                print(f"{'Warning' if note in warned else 'Note'}: {note}", file=sys.stderr)
        print(selection)
    if not is_quiet:
        print(f"Wrote {', '.join(OUTPUTS)} to {folder}", file=sys.stderr)


def _check_folder(folder: Path, file: Path) -> None:
    """Before the work, so that it is not lost for want of a place to put it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"--out {folder}: {existing} is not a folder that can be written to.")
    for path in (folder / name for name in OUTPUTS):
        if path.is_dir() or path.resolve() == file.resolve():
            raise ValueError(f"--out {folder} would overwrite {path}. Choose another folder.")
