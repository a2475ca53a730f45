"""Numbers and missing values, as people spell them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING_WORDS = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "null", "nil", "none", "missing", "<na>", "nat"),
    *("-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "...", "\\n"),
    *("#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!"),
}
DECORATION = re.compile("[\\s'\u2019$\u20ac\u00a3\u00a5%]")
NUMBER = re.compile(r"[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
MOSTLY = 0.8
SAMPLE_CELLS = 2000


def bare(text: str) -> str:
    """Without spaces, currency and percent signs, and with a plain minus in front."""
    text = DECORATION.sub("", text).replace("\u2212", "-").replace("\u2013", "-")
    if text[:1] == "(" and text[-1:] == ")":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if len(text) > 1 and text.endswith("-") else text


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING_WORDS


def is_number(text: str) -> bool:
    number = bare(text)
    return bool(NUMBER.fullmatch(number)) and any(_fits(number, mark) for mark in ".,")


def _fits(number: str, mark: str) -> bool:
    """Whether ``mark`` can be its decimal mark, the other mark then grouping thousands."""
    whole, _, fraction = re.sub(r"[eE].*|^[+-]", "", number).partition(mark)
    other = "," if mark == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:\{other}\d{{2,3}})*\{other}\d{{3}}"
    is_whole = other not in whole or bool(re.fullmatch(grouped, whole))
    return is_whole and mark not in fraction and other not in fraction


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only have as its decimal mark; "?" for one like 1,234."""
    marks: set[str] = set()
    for number in map(bare, cells):
        if NUMBER.fullmatch(number) and ("." in number or "," in number):
            fitting = [mark for mark in ".," if _fits(number, mark)]
            marks.update("?" if len(fitting) == 2 else fitting)
    return marks


def text_to_numbers(column: pd.Series, decimal: str | None, codes: Iterable[str] = ()) -> pd.Series:
    """A text column as numbers if that is what it holds, or else as trimmed text."""
    positions, found = pd.factorize(column)
    declared = {str(code).strip() for code in codes}
    texts = [str(value).strip() for value in found]
    present = np.array([not (is_missing(text) or text in declared) for text in texts], dtype=bool)
    numeric = np.array([is_number(text) for text in texts], dtype=bool) & present
    counts = np.bincount(positions[positions >= 0], minlength=len(texts))

    def expanded(values: list[object], dtype: type) -> pd.Series:
        table: np.ndarray = np.array([*values, np.nan], dtype=dtype)
        return pd.Series(table[positions], column.index, dtype=dtype, name=column.name)

    words = {text.lower() for text, keep in zip(texts, present, strict=True) if keep}
    if words and words <= {"true", "false"}:
        return expanded(
            [t.lower() == "true" if k else np.nan for t, k in zip(texts, present, strict=True)],
            float,
        )
    is_mostly = counts[numeric].sum() >= MOSTLY * counts[present].sum()
    if not (is_mostly or (numeric.sum() > 20 and numeric.sum() >= MOSTLY * present.sum())):
        # In a column of labels, "None" is a label.
        is_label = [
            k or (t.lower() == "none" and t not in declared)
            for t, k in zip(texts, present, strict=True)
        ]
        return expanded([t if k else np.nan for t, k in zip(texts, is_label, strict=True)], object)

    if (odd := np.flatnonzero(present & ~numeric)).size:
        row = int(np.argmax(positions == odd[0])) + 1
        raise ValueError(
            f"The column {str(column.name)!r} holds numbers, but data row {row} has "
            f"{texts[odd[0]]!r}. If that means a missing value, declare it with missing_codes "
            "(--missing-codes); or leave the column out with ignore (--ignore)."
        )
    numbers = [bare(text) if keep else "nan" for text, keep in zip(texts, present, strict=True)]
    mark = _column_mark(str(column.name), numbers, decimal)
    other = "," if mark == "." else "."
    return expanded([float(n.replace(other, "").replace(mark, ".")) for n in numbers], float)


def _column_mark(name: str, numbers: list[str], decimal: str | None) -> str:
    marks = decimal_marks(numbers)
    if {".", ","} <= marks:
        raise ValueError(f"The column {name!r} mixes decimal points and decimal commas.")
    if certain := marks - {"?"}:
        return certain.pop()
    if marks and decimal is None:
        example = next(number for number in numbers if "." in number or "," in number)
        if all("," not in number for number in numbers):
            return "."
        raise ValueError(ambiguous_decimal(f"{example!r} in the column {name!r}"))
    return decimal or "."


def ambiguous_decimal(example: str) -> str:
    return (
        f"{example} could hold a decimal mark or a thousands separator. Say which mark is the "
        "decimal one, with decimal (--decimal . or --decimal ,)."
    )


def likely_missing_code(values: np.ndarray) -> float | None:
    """A value such as -200 or 9999 that stands far apart from all the others."""
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    for code in (values.min(), values.max()):
        is_nines = abs(code) >= 99 and set(f"{abs(code):g}") <= set("9.")
        if not (is_nines or (code <= -9 and code == round(code))):
            continue
        rest = values[values != code]
        if len(np.unique(rest[:SAMPLE_CELLS])) < 3 or (
            len(values) - len(rest) < 3 and not is_nines
        ):
            continue
        is_apart = np.abs(rest - code).min() > np.ptp(rest)
        if is_apart or (code <= -99 and rest.min() >= 0):
            return float(code)
    return None
