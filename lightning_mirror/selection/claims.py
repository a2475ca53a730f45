"""Claims about lags and families. Each is stored with the level from which it holds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class LagClaim:
    """From ``level`` up, ``feature`` matters somewhere inside each (nearest, furthest) range."""

    feature: str
    ranges: Ranges
    level: float

    def __post_init__(self) -> None:
        ranges = sorted((int(nearest), int(furthest)) for nearest, furthest in self.ranges)
        self.__dict__.update(ranges=tuple(ranges), level=float(self.level))


@dataclass(frozen=True)
class FamilyClaim:
    """From the level ``q_value`` up, at least one of ``members`` matters."""

    members: tuple[str, ...]
    q_value: float

    def __post_init__(self) -> None:
        self.__dict__.update(members=tuple(map(str, self.members)), q_value=float(self.q_value))


def check_claims(
    lags: Sequence[LagClaim], families: Sequence[FamilyClaim], names: Sequence[str], n_steps: int
) -> None:
    claimed = {*(claim.feature for claim in lags), *(n for f in families for n in f.members)}
    if unknown := claimed.difference(names):
        raise ValueError(f"Lags or families name what is not a feature: {sorted(unknown)}.")
    for claim in lags:
        if not claim.ranges or not all(0 <= a <= b < n_steps for a, b in claim.ranges):
            raise ValueError(
                f"The lags of {claim.feature!r} must be (nearest, furthest) pairs from 0 to "
                f"{n_steps - 1}; got {claim.ranges}."
            )


def lags_at(claims: Iterable[LagClaim], level: float) -> dict[str, Ranges]:
    """For each feature, its claim of the highest level that does not pass ``level``."""
    by_level = sorted(claims, key=lambda claim: claim.level)
    return {claim.feature: claim.ranges for claim in by_level if claim.level <= level}


def families_at(
    claims: Iterable[FamilyClaim], level: float, selected: Iterable[str]
) -> tuple[tuple[str, ...], ...]:
    """The strongest first, less those that hold a smaller one, or only selected names."""
    held = sorted((c for c in claims if c.q_value <= level), key=lambda claim: claim.q_value)
    names, sets = set(selected), [set(claim.members) for claim in held]
    kept = [
        claim.members
        for claim, members in zip(held, sets, strict=True)
        if not members <= names and not any(other < members for other in sets)
    ]
    return tuple(dict.fromkeys(kept))


def majority_families(
    claims: Sequence[Sequence[FamilyClaim]],
    q_values: Sequence[Mapping[str, float]],
    weights: Sequence[int],
) -> list[FamilyClaim]:
    """Each family from the level at which most runs claim it, or claim a part of it.

    The three sequences have one entry a selection; ``weights`` are their numbers of runs.
    """
    result = []
    for members in dict.fromkeys(claim.members for part in claims for claim in part):
        levels: list[float] = []
        for part, own, weight in zip(claims, q_values, weights, strict=True):
            within = [claim.q_value for claim in part if set(claim.members) <= set(members)]
            levels += weight * [min(*within, *(own[name] for name in members), 1.0)]
        result.append(FamilyClaim(members, sorted(levels)[len(levels) // 2]))
    return result


def majority_lags(
    claims: Sequence[Sequence[LagClaim]], weights: Sequence[int], n_steps: int
) -> list[LagClaim]:
    """Overlapping ranges become their union, which is kept if most runs have a range in it.

    A union is true as soon as one of its ranges is, so it claims no more than any of them.
    """
    result = []
    for level in sorted({claim.level for part in claims for claim in part}):
        parts = [lags_at(part, level) for part in claims]
        for name in dict.fromkeys(name for part in parts for name in part):
            spans = [(*span, i) for i, part in enumerate(parts) for span in part.get(name, ())]
            unions: list[tuple[int, int, set[int]]] = []
            for nearest, furthest, part in sorted(s for s in spans if s[1] - s[0] < n_steps - 1):
                if unions and nearest <= unions[-1][1]:
                    start, end, backers = unions.pop()
                    unions.append((start, max(end, furthest), backers | {part}))
                else:
                    unions.append((nearest, furthest, {part}))
            kept = [(a, b) for a, b, by in unions if 2 * sum(weights[i] for i in by) > sum(weights)]
            result.append(LagClaim(name, tuple(kept) or ((0, n_steps - 1),), level))
    return result
