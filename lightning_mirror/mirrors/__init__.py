"""Decoys for the features, built without the target. Needs torch.

Inside this package windows are (columns, time, rows), or flat as (values, rows): see ``Layout``.
A value is one column at one step of the window.

A checkpoint holds no decoys, but a seed and a recipe number to rebuild them from. So whatever
changes a decoy here, a constant included, needs a new recipe: see ``batches.recipe``.
"""

from .base import Mirror
from .matched import MatchedMirror
from .paper import PaperMirror

MIRRORS: dict[str, type[Mirror]] = {"matched": MatchedMirror, "paper": PaperMirror}
