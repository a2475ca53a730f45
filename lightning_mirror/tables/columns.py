"""What a column of text holds: numbers, perhaps with units or flags, or else labels."""

from __future__ import annotations

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..core.arguments import quoted
from .header import clean_name
from .notes import Notes
from .numbers import (
    MAX_CODED_LABELS,
    MOSTLY,
    UNIT_SIGN,
    Quantity,
    ambiguous_decimal,
    are_place_codes,
    decimal_marks,
    is_missing,
    is_unit,
    quantity,
)

# These are labels in a column of labels, and mean "missing" only among numbers.
MISSING_AMONG_NUMBERS = re.compile(r"M|MM|(?i:nd|n\.?v\.?|k\.a\.|no ?data|none)|: ?[a-z]{1,3}|\*+")
TRACE = ("t", "tr", "trace")
MULTIPLIERS = {
    "": 1.0,
    "k": 1e3,
    "K": 1e3,
    "m": 1e6,
    "mn": 1e6,
    "M": 1e6,
    "B": 1e9,
    "bn": 1e9,
    "T": 1e12,
}
BLANK = "(blank)"
# With more blanks than this, a column of labels is a record of events, and not one with holes.
SPARSE_SHARE = 0.2
FLAG = re.compile(r"[A-Za-z]{1,3}|[*#]{1,3}|\(\w{1,2}\)")


class TextColumn:
    """Works on a column's distinct cells, each once."""

    def __init__(self, column: pd.Series, codes: Iterable[str] = ()) -> None:
        self.column, self.name = column, str(column.name)
        self.positions, found = pd.factorize(column)
        self.texts = [str(value).strip() for value in found]
        self.counts = np.bincount(self.positions[self.positions >= 0], minlength=len(found))
        self.declared = {code.strip() for code in codes}
        self.present = [
            i
            for i, text in enumerate(self.texts)
            if not (self._means_missing(text) or text in self.declared)
        ]
        self.quantities = self._quantities()
        self.words = [
            i
            for i in self.present
            if i not in self.quantities and not MISSING_AMONG_NUMBERS.fullmatch(self.texts[i])
        ]

    def read(self, decimal: str | None, notes: Notes) -> tuple[pd.Series, str | None]:
        """The column as numbers or as labels, and the unit that its cells carry."""
        lowered = {i: self.texts[i].lower() for i in self.present}
        if lowered and set(lowered.values()) <= {"true", "false"}:
            return self._expanded({i: text == "true" for i, text in lowered.items()}, float), None
        if self.holds_numbers():
            return self._numbers(decimal, notes)
        if len(self.quantities) >= max(3, 2 * len(self.words)):
            notes.alert(
                f"The column {self.name!r} holds numbers and also {self._listed(self.words)}, so "
                "all its values are taken as labels. If the words mean a missing value, use "
                f"missing_codes ({self._as_codes(self.words)})."
            )
        return self.labels(notes), None

    def holds_numbers(self) -> bool:
        """Most cells are numbers; or most values are, and they are no codes for labels."""
        if not self.quantities:
            return not self.present
        n_numbers, n_words = self._count(self.quantities), self._count(self.words)
        n_labels = self._count(self.present) - n_numbers
        if not self.words or self._are_traces():
            return n_numbers >= n_labels or len(self.quantities) >= 3
        return n_numbers >= MOSTLY * (n_numbers + n_words) or (
            _are_measured(self.quantities.values())
            and len(self.quantities) >= MOSTLY * (len(self.quantities) + len(self.words))
        )

    def labels(self, notes: Notes) -> pd.Series:
        """Spellings that differ in case, spacing or Unicode form become the most frequent one."""
        nones = self._nones()
        usual, chosen, merged = dict[str, str](), dict[int, object](), []
        for i in sorted(self.present + nones, key=lambda i: (-self.counts[i], self.texts[i])):
            text = clean_name(self.texts[i])
            chosen[i] = usual.setdefault(label_key(text), text)
            if chosen[i] != text:
                merged.append(f"{text!r} as {chosen[i]!r}")
        if "NA" in chosen.values():
            notes.alert(
                f"Among the codes in {self.name!r}, 'NA' is taken for a label, as for Namibia. If "
                "it means a missing value, use missing_codes "
                f"({shlex.join(['--missing-codes', f'{self.name}=NA'])})."
            )
        if merged:
            more = f", and {len(merged) - 3} more" if len(merged) > 3 else ""
            notes.alert(
                f"Labels in {self.name!r} that differ only in case or form are one: "
                f"{', '.join(merged[:3])}{more}."
            )
        return self._expanded(chosen, object)

    def _means_missing(self, text: str) -> bool:
        return is_missing(text) and not (text == "NA" and are_place_codes(self.texts))

    def _nones(self) -> list[int]:
        """In a column of labels, "None" is a label."""
        return [
            i for i, t in enumerate(self.texts) if t.lower() == "none" and t not in self.declared
        ]

    def _quantities(self) -> dict[int, Quantity]:
        """The cells that are numbers. A suffix counts only if it suits the whole column."""
        found = {i: parts for i in self.present if (parts := quantity(self.texts[i]))}
        if not any(not parts.bound for parts in found.values()):
            return {}  # Classes such as "<=50K" and ">50K".
        suffixes = Counter[str]()
        for i, parts in found.items():
            suffixes[parts.suffix] += int(self.counts[i])
        marks, is_measured = set(suffixes) - {""}, _are_measured(found.values())
        is_one_unit = len(marks) == 1 and (
            is_unit(min(marks)) or (is_measured and not suffixes[""])
        )
        is_flagged = all(FLAG.fullmatch(mark) or is_unit(mark) for mark in marks)
        if is_one_unit or (is_measured and is_flagged):
            return found
        return {i: parts for i, parts in found.items() if not parts.suffix}

    def _are_traces(self) -> bool:
        """Rain gauges write T for an amount too small to measure."""
        numbers = [parts.number for parts in self.quantities.values()]
        return (
            all(self.texts[i].lower() in TRACE for i in self.words)
            and any(not number.strip("0.,") for number in numbers)
            and any(not number.isdigit() for number in numbers)
        )

    def _numbers(self, decimal: str | None, notes: Notes) -> tuple[pd.Series, str | None]:
        if self.words and not self._are_traces():
            row = int(np.argmax(self.positions == self.words[0])) + 1
            others = f", and others have {self._listed(self.words[1:])}" if self.words[1:] else ""
            raise ValueError(
                f"The column {self.name!r} holds numbers, but data row {row} has "
                f"{self.texts[self.words[0]]!r}{others}. If that means a missing value, declare "
                f"it with missing_codes ({self._as_codes(self.words)}); or leave the column out "
                "with ignore, --ignore."
            )
        mark = _column_mark(self.name, [q.number for q in self.quantities.values()], decimal)
        other = "," if mark == "." else "."
        values = {
            i: float(parts.number.replace(other, "").replace(mark, "."))
            for i, parts in self.quantities.items()
        }
        unit = self._apply_suffixes(values, notes)
        self._apply_bounds(values, notes)
        if self.words:
            values |= dict.fromkeys(self.words, 0.0)
            notes.alert(
                f"{self._count(self.words)} cells of {self.name!r} hold {self._listed(self.words)}"
                ", which is taken for a trace, and read as 0."
            )
        if absent := [i for i in self.present if i not in values]:
            notes.add(f"In {self.name!r}, {self._listed(absent)} is read as missing.")
        return self._expanded(dict(values), float), unit

    def _apply_suffixes(self, values: dict[int, float], notes: Notes) -> str | None:
        """One suffix is the unit; K, M and B multiply; letters on some cells are flags."""
        marked = [i for i, parts in self.quantities.items() if parts.suffix]
        suffixes = {parts.suffix for parts in self.quantities.values()}
        if not marked:
            return self._sign(notes)
        # Alone, "m" is metres, and "K" is kelvin where the numbers without it are much alike.
        is_alike = max(values.values()) < 2 * min(values.values())
        is_unit_alone = suffixes == {"", "m"} or (suffixes == {"", "K"} and is_alike)
        if len(suffixes) > 1 and suffixes <= set(MULTIPLIERS) and not is_unit_alone:
            for i in marked:
                values[i] *= MULTIPLIERS[self.quantities[i].suffix]
            notes.add(f"In {self.name!r}, {quoted(sorted(suffixes - {''}))} multiply the numbers.")
            return None
        units = sorted(suffix for suffix in suffixes if is_unit(suffix))
        is_minority = 2 * self._count(marked) < self._count(self.quantities)
        if len(suffixes) == 1 or (len(suffixes - {""}) == len(units) == 1 and not is_minority):
            notes.add(f"The numbers in {self.name!r} carry the unit {max(suffixes)!r}.")
            return max(suffixes)
        are_flags = is_minority and all(len(unit) == 1 for unit in units)
        if len(units) > 1 and not are_flags:
            raise ValueError(
                f"The column {self.name!r} mixes the units {quoted(units)}. Convert it to one, or "
                "leave it out with ignore, --ignore."
            )
        notes.alert(
            f"{self._count(marked)} numbers in {self.name!r} carry a mark, such as "
            f"{self.texts[marked[0]]!r}. The number is read, and the mark is dropped."
        )
        return None

    def _sign(self, notes: Notes) -> str | None:
        """The currency or percent sign of the cells."""
        signs = {i: UNIT_SIGN.search(self.texts[i]) for i in self.quantities}
        distinct = {found[0] for found in signs.values() if found}
        bare = [i for i, found in signs.items() if not found and self.texts[i].strip("0.,")]
        if len(distinct) > 1 or ("%" in distinct and bare):
            notes.alert(
                f"Only some numbers in {self.name!r} carry {quoted(sorted(distinct))}. Signs are "
                "dropped, and nothing is converted."
            )
            return None
        return min(distinct, default=None)

    def _apply_bounds(self, values: dict[int, float], notes: Notes) -> None:
        """Below a limit of detection, half the limit is the customary stand-in."""
        bounded = [i for i, parts in self.quantities.items() if parts.bound]
        for i in bounded:
            values[i] /= 2 if self.quantities[i].bound == "<" and values[i] > 0 else 1
        if bounded:
            readings = ", ".join(f"{self.texts[i]!r} as {values[i]:g}" for i in bounded[:3])
            notes.alert(
                f"{self._count(bounded)} cells of {self.name!r} give a limit and no value, and "
                f"are read as numbers: {readings}. To take them as missing, use missing_codes "
                f"({self._as_codes(bounded)})."
            )

    def _count(self, cells: Iterable[int]) -> int:
        return int(self.counts[list(cells)].sum())

    def _listed(self, cells: Sequence[int]) -> str:
        return quoted((self.texts[i] for i in cells), 5)

    def _as_codes(self, cells: Sequence[int]) -> str:
        return shlex.join(["--missing-codes", *(self.texts[i] for i in cells[:8])])

    def _expanded(self, values: dict[int, object], dtype: type) -> pd.Series:
        table: np.ndarray = np.full(len(self.texts) + 1, np.nan, dtype=dtype)
        table[list(values)] = list(values.values())
        return pd.Series(table[self.positions], self.column.index, dtype, self.column.name)


def with_blank_label(
    values: pd.Series, is_blank: pd.Series, is_target: bool, notes: Notes
) -> pd.Series:
    """In a sparse column of labels, or of nothing but ones, a blank means that nothing happened."""
    is_number = pd.api.types.is_numeric_dtype(values)
    # A target may simply be unlabelled on some rows, so it takes a majority.
    is_sparse = (0.5 if is_target else SPARSE_SHARE) < is_blank.mean() < 1
    if not is_sparse or (is_number and not values.dropna().eq(1).all()):
        return values
    name = str(values.name)
    labels = values.astype(object).mask(values.notna() & is_number, "1").mask(is_blank, BLANK)
    (notes.add if is_blank.mean() > 0.5 and not is_target else notes.alert)(
        f"{is_blank.mean():.0%} of {name!r} is blank, which is taken for a label of its own, "
        f"{BLANK!r}. If a blank means that the value is unknown, use missing_codes "
        f"({shlex.join(['--missing-codes', f'{name}='])})."
    )
    return labels


def label_key(text: object) -> str:
    """Equal for spellings of one label."""
    return unicodedata.normalize("NFKC", clean_name(str(text))).casefold()


def _are_measured(quantities: Iterable[Quantity]) -> bool:
    """Whether numbers are too many or too fine to be the names of classes, like "2nd" or "4WD"."""
    numbers = {parts.number for parts in quantities}
    n_fractions = sum(not number.isdigit() for number in numbers)
    return len(numbers) > MAX_CODED_LABELS or n_fractions >= 3


def _column_mark(name: str, numbers: list[str], decimal: str | None) -> str:
    if decimal != "," and not any("," in number or number.count(".") > 1 for number in numbers):
        return "."
    marks = decimal_marks(numbers)
    if {".", ","} <= marks:
        raise ValueError(f"The column {name!r} mixes decimal points and decimal commas.")
    if certain := marks - {"?"}:
        return certain.pop()
    if marks and decimal is None:
        example = next(number for number in numbers if "," in number)
        raise ValueError(ambiguous_decimal(f"{example!r} in the column {name!r}"))
    return decimal or "."
