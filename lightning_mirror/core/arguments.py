"""Checks of options, and the wording of their errors."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Sequence


def check_level(fdr: object) -> float:
    if isinstance(fdr, bool) or not isinstance(fdr, numbers.Real) or not 0 < float(fdr) < 1:
        raise ValueError(f"fdr must be a number between 0 and 1, such as 0.1; got {fdr!r}.")
    return float(fdr)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def quoted(names: Iterable[object], limit: int = 8) -> str:
    """List names for a message, cut short when there are many."""
    shown = [repr(str(name)) for name in names]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def unknown_name(role: str, name: object, known: Sequence[str]) -> ValueError:
    lowered = {column.lower(): column for column in known}
    close = difflib.get_close_matches(str(name).lower(), list(lowered), n=3)
    hint = (
        f"Did you mean {quoted(lowered[match] for match in close)}?"
        if close
        else f"The columns are {quoted(known)}."
    )
    return ValueError(f"The {role} {str(name)!r} is not a column. {hint}")
