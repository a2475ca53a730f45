"""The mirrors, by the name that users give."""

from __future__ import annotations

from .base import Mirror
from .matched import MatchedMirror
from .paper import PaperMirror

MIRRORS: dict[str, type[Mirror]] = {"matched": MatchedMirror, "paper": PaperMirror}
