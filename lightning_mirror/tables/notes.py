"""What the reader tells its user: notes, warnings, and the flags that would mend them."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ..core.alerts import warn


@dataclass
class Notes:
    """``warnings`` are also among the ``lines``. ``advice`` is words to add to the command."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    def add(self, line: str) -> None:
        self.lines.append(line)

    def alert(self, line: str, advice: Sequence[str] = ()) -> None:
        """For a guess, or for data lost or changed. ``advice`` only if it is the one remedy."""
        self.lines.append(line)
        self.warnings.append(line)
        self.advice.extend(advice)
        warn(line)


def flags(name: str, values: Iterable[object]) -> str:
    """Such as ``--series store --series item``, ready to paste into a shell."""
    return " ".join(f"--{name} {shlex.quote(str(value))}" for value in values)


def counted(number: float, noun: str) -> str:
    return f"{number:,.10g} {noun}{'' if number == 1 else 's'}"
