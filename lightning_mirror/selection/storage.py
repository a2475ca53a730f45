"""The selection file: JSON, in every version that a release has written."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from .claims import FamilyClaim, LagClaim
from .diagnostics import Diagnostics
from .findings import Curve, Family, Holdout, restored

FORMAT = "lightning_mirror.selection"
FORMAT_VERSION = 3
# Written for other readers of the file. Loading derives them from the evidence.
ANSWERS = ("selected", "selected_families", "lags", "found_by")
RECORDS = {
    "curves": Curve,
    "families": Family,
    "lag_claims": LagClaim,
    "family_claims": FamilyClaim,
}


def arguments_from(stored: Any) -> dict[str, Any]:
    """Those of ``Selection``, from the content of a file."""
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError("it was not written by Selection.save.")
    if stored["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {stored['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade lightning_mirror."
        )
    fields = {k: v for k, v in stored.items() if not k.startswith("format") and k not in ANSWERS}
    if stored["format_version"] == 1:
        # A network then learnt a standardised target, and its effects stayed on that scale.
        is_linear = stored["settings"].get("model") == "linear"
        fields["scale"] = "target" if is_linear else "standardised"
    fields["diagnostics"] = restored(Diagnostics, stored["diagnostics"])
    for name, kind in RECORDS.items():
        fields[name] = [restored(kind, record) for record in stored.get(name, ())]
    if stored.get("holdout"):
        fields["holdout"] = restored(Holdout, stored["holdout"])
    return fields


def installed_versions() -> dict[str, str]:
    """Of the packages that are loaded, and so may have had a part in the result."""
    packages = ("lightning_mirror", "numpy", "scipy", "pandas", "torch", "lightning")
    return {name: str(sys.modules[name].__version__) for name in packages if sys.modules.get(name)}


def as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=_plain))


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else str(value)
