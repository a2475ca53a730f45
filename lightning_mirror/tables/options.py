"""The options of ``lag_windows``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.arguments import check_choice, check_count

FIRST_RULES, SECOND_RULES = "0.1", "0.2"


def checked_rules(rules: object) -> str | None:
    """The release whose reading is asked for, or None. A config file turns "0.1" into a number."""
    return None if rules is None else check_choice("rules", str(rules), (FIRST_RULES, SECOND_RULES))


@dataclass(frozen=True)
class SeriesOptions:
    """As ``lag_windows`` describes them."""

    time: str | Sequence[str] | None = None
    series: str | Sequence[str] | None = None
    ignore: Sequence[str] = ()
    missing: str = "error"
    missing_codes: Sequence[float | str] = ()
    fill_limit: int = 3
    max_missing: float = 0.2
    duplicates: str = "error"
    gaps: str = "split"
    resample: str | None = None
    difference: bool | Sequence[str] = False
    dayfirst: bool | None = None
    keep: Sequence[str] = ()
    rules: str | None = None
    known_ahead: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("error", "drop", "fill"))
        check_choice("duplicates", self.duplicates, ("error", "mean", "first", "last"))
        check_choice("gaps", self.gaps, ("split", "ignore"))
        check_count("fill_limit", self.fill_limit)
        if not 0 <= self.max_missing <= 1:
            raise ValueError(f"max_missing must be a share from 0 to 1; got {self.max_missing!r}.")
