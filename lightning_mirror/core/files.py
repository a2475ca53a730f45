"""Writing results so that a reader never meets half a file, nor a formula."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from pathlib import Path

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_all(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced until every one has been written in full."""
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp") for path in contents}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(contents[path])
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name such as ``=1+1``."""
    return f"'{text}" if text.startswith(FORMULA_STARTS) or text.lstrip()[:1] == "=" else text
