"""Numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..core.arguments import quoted
from .notes import Notes
from .numbers import MAX_CODED_LABELS, bare, is_number

NINES = [
    round(10**digits - 10.0**-decimals, decimals)
    for digits in range(2, 10)
    for decimals in range(5)
]
COMMON_CODES = np.array(
    [
        *NINES,
        *(-nines for nines in NINES),
        *(-9.9, -9.99, -9.999, -888, -8888, -777, -7777, -6999, -7999, -999.25, -998, -9998),
        *(-32768, -32767, 32767, 65535, -2147483648, 2147483647),
    ]
)
# Fill values of binary formats, such as 9.97e36, are at least this large.
HUGE = 1e20
# A value such as -99.99 is judged by how densely this many of its nearest values lie.
CODE_NEIGHBOURS = 10
# It is a code if its count has less than this chance at that density: small enough for a table
# of hundreds of columns to draw no false warning.
CODE_CHANCE = 1e-4
# The chance that is enough once another column has shown the value to be a code.
KNOWN_CODE_CHANCE = 0.05
# Prices and rounded readings often repeat a value. Among other values a code must be this many
# times as frequent as any neighbour; beyond them, this many of their spacings away.
CODE_CONTRAST = 3


def declared_codes(codes: Iterable[object], names: Sequence[str]) -> dict[str, list[str]]:
    """Each column's codes. One written ``column=code`` holds for that column alone."""
    everywhere, own = list[str](), dict[str, list[str]]()
    for code in map(str, codes):
        name, _, value = code.rpartition("=")
        if name in names:
            own.setdefault(name, []).append(value)
        else:
            everywhere.append(code)
    return {name: everywhere + own.get(name, []) for name in names}


def as_numbers(codes: Iterable[str]) -> list[float]:
    return [float(bare(code).replace(",", ".")) for code in codes if is_number(code)]


def warn_of_codes(columns: Mapping[str, np.ndarray], notes: Notes) -> None:
    """One warning for all codes, with the one flag that declares them."""
    tallies = {
        name: np.unique(v[np.isfinite(v)], return_counts=True) for name, v in columns.items()
    }
    known = sorted({code for tally in tallies.values() for code in _codes_in(*tally)})
    if not known:
        return
    found, words = [], []
    for code in known:
        holders = [name for name, (values, _) in tallies.items() if code in values]
        names = [name for name in holders if _shares_code(*tallies[name], code, known)]
        text = np.format_float_positional(code, trim="-") if abs(code) < HUGE else repr(code)
        found.append(f"{text} looks like a code for missing values in {quoted(names, 30)}")
        # Where 999 is a code for one column and a pressure in another, only the first loses it.
        is_general = names == holders and code > -HUGE
        words += [text] if is_general else [f"{name}={text}" for name in names]
    advice = ["--missing-codes", *words]
    notes.alert(
        f"{'; '.join(found)}. Read as a number, as it was here, a code can make unrelated columns "
        f"look related. To take it as missing, use missing_codes ({shlex.join(advice)}).",
        advice,
    )


def _codes_in(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """The codes that one column shows by itself. ``values`` are distinct, and sorted."""
    is_common = np.abs(values) >= HUGE
    places = np.searchsorted(values, COMMON_CODES)
    is_inside = places < len(values)
    is_common[places[is_inside][values[places[is_inside]] == COMMON_CODES[is_inside]]] = True
    rest, rest_counts = values[~is_common], counts[~is_common]
    if not len(rest) or is_common.sum() > MAX_CODED_LABELS:
        return []
    codes = [
        float(code)
        for code, count in zip(values[is_common], counts[is_common], strict=True)
        if _is_outlying(code, rest) or _is_too_frequent(code, count, rest, rest_counts, CODE_CHANCE)
    ]
    # Any negative number may be a code, such as -200 or -1, if it is the least and recurs.
    least, others = rest[0], rest[1:]
    if least < 0 and rest_counts[0] >= 3 and len(others) >= 3:
        is_round = least == round(least)
        is_alone = others[0] >= 0 and (least <= -99 or len(others) > CODE_NEIGHBOURS)
        is_outlying = _is_outlying(least, others) and (is_alone or (is_round and least <= -9))
        is_spike = _is_too_frequent(least, rest_counts[0], others, rest_counts[1:], CODE_CHANCE)
        if is_outlying or (is_spike and is_round and is_alone):
            codes.append(float(least))
    return codes


def _shares_code(values: np.ndarray, counts: np.ndarray, code: float, known: list[float]) -> bool:
    """Whether a value that is a code in some column is one here."""
    is_other = ~np.isin(values, known)
    rest, count = values[is_other], int(counts[values == code][0])
    return (
        not len(rest)
        or code in _codes_in(values, counts)
        or (code <= -99 and code < rest[0])
        or (
            abs(code) > 1
            and _is_too_frequent(code, count, rest, counts[is_other], KNOWN_CODE_CHANCE)
        )
    )


def _is_outlying(code: float, rest: np.ndarray) -> bool:
    """Further from all other values than they are from each other, or alone below zero."""
    if len(rest) < 3 and -99 < code < 999:
        return False
    return bool(np.abs(rest - code).min() > np.ptp(rest) or (code <= -99 and rest[0] >= 0))


def _is_too_frequent(
    code: float, count: int, rest: np.ndarray, counts: np.ndarray, level: float
) -> bool:
    """Whether a value is more frequent than the density of the values around it explains."""
    if len(rest) < 3:
        return False
    nearest = np.sort(np.argsort(np.abs(rest - code))[:CODE_NEIGHBOURS])
    near, near_counts = rest[nearest], counts[nearest]
    is_clear = np.abs(near - code).min() > CODE_CONTRAST * np.median(np.diff(near))
    is_spike = count > CODE_CONTRAST * near_counts.max()
    if 0 < code < 100:
        # Percentages are capped at 99 or 99.9, and prices end in 99.
        is_odd = is_clear and code > rest[-1]
    else:
        is_odd = is_spike or is_clear or (code < 0 and near_counts.max() == 1)
    density = near_counts.sum() / np.ptp(np.append(near, code))
    return bool(is_odd) and _poisson_tail(count, density * _resolution(near, near_counts)) < level


def _resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """The step between the values that a column could hold."""
    decimals = next((d for d in range(9) if np.mean(np.round(values, d) == values) >= 0.5), 9)
    lattice = np.diff(values).min() if np.median(counts) > 1 else 0.0
    return float(max(10.0**-decimals, lattice))


def _poisson_tail(count: int, expected: float) -> float:
    """Chernoff's bound on the chance of a Poisson count this large; nearly exact for one."""
    if count <= expected:
        return 1.0
    if count == 1:
        return expected
    return math.exp(count - expected + count * math.log(expected / count))
