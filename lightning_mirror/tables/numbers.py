"""Numbers, their units and missing values, as people write them in a cell."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

MISSING_WORDS = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "null", "nil", "none", "missing", "<na>", "nat"),
    *("-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "...", "\\n"),
    *("#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
    *(":", "\u2026", "***", "****", "*****", "******", "n/d", "n.d.", "-nan"),
}
REGIONS = {"EU", "EMEA", "APAC", "LATAM"}
COMPASS = {"NE", "NW", "SE", "SW"}
DECORATION = re.compile("[\\s'\u2019$\u20ac\u00a3\u00a5\u20b9\u20a9\u20bd%]")
NUMBER = re.compile(r"[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
# Minus signs, and the full-width forms of East Asian keyboards.
ASCII_FORMS = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
QUANTITY = re.compile(
    r"(?P<bound>[<>]=?|[\u2264\u2265])?\s*(?:(?P<currency>USD|EUR|GBP|JPY|CNY|CHF|INR|Rs|[A-Z]{1,2}\$)"
    r"\s*)?(?P<number>[-+\u2212]?[$\u20ac\u00a3]?\.?\d(?:[\d.,'\s]*\d)?(?:[eE][-+]?\d+)?)"
    r"\s*(?P<suffix>\+|(?:[^\W\d_]|[%*#\u00b0\u2030\u2103\u2109]|/[a-z])[^,;:]{0,11}|\(\w{1,2}\))?"
)
# Brackets also hold places and sources, as in "Sales (North)", so a unit has to look like one.
UNIT_SIGN = re.compile("[%\u2030\u00b0\u2103\u2109$\u20ac\u00a3\u00a5]")
SYMBOL = (
    "[GMkhdcmu\u00b5\u03bcn]?(?:m|g|s|l|L|W|Wh|VA|[Vv][Aa][Rr]|J|Pa|bar|V|A|Hz|N|mol|t|B|S|\u03a9)"
    "|K|C|F|h|d|(?i:deg(?:rees?)? ?[CFT]?|celsius|fahrenheit|kelvin|pp[mbt]v?|rpm|mph|kph|kn|knots"
    "|psia?|atm|db|in|inch(?:es)?|ft|feet|mi|miles|lbs?|cfs|lux|ha|sec|min|hr|yr|percent|pct|usd|eur"
    "|gbp|jpy|cny|chf|inr|(?:second|minute|hour|day|year|met(?:er|re)|tonne|ton|thousand|million"
    "|billion|dollar|euro)s?)"
)
FACTOR = rf"(?:{SYMBOL})(?:(?:\^|\*\*)?-?\d|[\u00b2\u00b3])?"
UNIT = re.compile(rf"{FACTOR}(?:(?: per |[/*. \u00b7]){FACTOR})*")
BRACKETED = re.compile(r"[(\[]([^()\[\]]{1,30})[)\]]\s*$")
# The share of a column's cells that settles its kind. The rest are then mistakes to point out.
MOSTLY = 0.8
# Whole numbers with more values than this are measurements, and not the codes of labels.
MAX_CODED_LABELS = 20


def bare(text: str) -> str:
    """Without spaces, currency and percent signs, and with a plain minus in front."""
    text = DECORATION.sub("", text.translate(ASCII_FORMS))
    if text[:1] == "(" and text[-1:] == ")":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if len(text) > 1 and text.endswith("-") else text


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING_WORDS


def are_place_codes(cells: Iterable[object]) -> bool:
    """Whether labels are those among which NA is Namibia or North America."""
    labels = set[str]()
    for text in (str(cell).strip() for cell in cells):
        if not is_missing(text):
            if not re.fullmatch("[A-Z]{2,5}", text):
                return False
            labels.add(text)
    are_pairs = len(labels) > 1 and set(map(len, labels)) == {2} and not labels <= COMPASS
    return are_pairs or bool(labels & REGIONS)


def is_number(text: str) -> bool:
    if PLAIN.fullmatch(text):
        return True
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
    for cell in cells:
        found = quantity(cell) if "." in cell or "," in cell else None
        if found and ("." in (number := found.number) or "," in number):
            fitting = [mark for mark in ".," if _fits(number, mark)]
            marks.update("?" if len(fitting) == 2 else fitting)
    return marks


def ambiguous_decimal(example: str) -> str:
    return (
        f"{example} could hold a decimal mark or a thousands separator. Say which mark is the "
        "decimal one, with decimal (--decimal . or --decimal ,)."
    )


class Quantity(NamedTuple):
    """A cell such as "<0.5 mg/L": its ``bound`` sign, bare ``number`` and ``suffix``."""

    bound: str
    number: str
    suffix: str


def quantity(text: str) -> Quantity | None:
    if is_number(text):
        return Quantity("", bare(text), "")
    found = QUANTITY.fullmatch(text.strip())
    if not found or not is_number(found["number"]):
        return None
    currency, suffix = found["currency"] or "", (found["suffix"] or "").strip()
    if suffix == "+":
        return Quantity(">", bare(found["number"]), currency)
    bound = {"\u2264": "<", "\u2265": ">"}.get(found["bound"], found["bound"] or "")[:1]
    return Quantity(bound, bare(found["number"]), suffix or currency)


def is_quantity(text: str) -> bool:
    """A number, also with a unit or a flag. "10Y" and "2m" could be names, so they are not."""
    found = quantity(text)
    return found is not None and (
        not found.suffix or not found.number.isdigit() or (" " in text and is_unit(found.suffix))
    )


def is_unit(text: str) -> bool:
    return bool(UNIT_SIGN.search(text) or UNIT.fullmatch(text.strip()))


def unit_in_name(name: str) -> str | None:
    """The "degC" of "T (degC)"."""
    found = BRACKETED.search(name)
    return found[1].strip() if found and is_unit(found[1]) else None
