"""The package's one class of warning."""

from __future__ import annotations

import warnings


class MirrorWarning(UserWarning):
    """Something about the data or the fit that bears on the selection."""


def warn(message: str) -> None:
    warnings.warn(message, MirrorWarning, stacklevel=3)
