"""The selection file: JSON, in every version that a release has written."""

from __future__ import annotations

import json
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from .diagnostics import Diagnostics
from .findings import Curve, Family, Holdout, restored

FORMAT = "lightning_mirror.selection"
FORMAT_VERSION = 2


def arguments_from(stored: Any) -> dict[str, Any]:
    """Those of ``Selection``, from the content of a file."""
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError("it was not written by Selection.save.")
    if stored["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {stored['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade lightning_mirror."
        )
    fields = {k: v for k, v in stored.items() if not k.startswith("format") and k != "selected"}
    if stored["format_version"] == 1:
        # A network then learnt a standardised target, and its effects stayed on that scale.
        is_linear = stored["settings"].get("model") == "linear"
        fields["scale"] = "target" if is_linear else "standardised"
    fields["diagnostics"] = restored(Diagnostics, stored["diagnostics"])
    fields["curves"] = [restored(Curve, curve) for curve in stored.get("curves", ())]
    fields["families"] = [restored(Family, family) for family in stored.get("families", ())]
    if stored.get("holdout"):
        fields["holdout"] = restored(Holdout, stored["holdout"])
    return fields


def as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=_plain))


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else str(value)
