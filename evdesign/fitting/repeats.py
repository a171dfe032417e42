"""Ways to spend a number of rounds: how many times each step's message is sent."""

from collections.abc import Iterator

Repeats = tuple[int, ...]


def even_repeats(order: int) -> list[Repeats]:
    """Steps sent once each, twice each, and so on. Spare rounds go to the first steps.

    >>> even_repeats(7)
    [(1, 1, 1, 1, 1, 1, 1), (3, 2, 2), (4, 3), (7,)]
    """
    step_counts = dict.fromkeys(order // copies for copies in range(1, order + 1))
    return [
        tuple(order // steps + (step < order % steps) for step in range(steps))
        for steps in step_counts
    ] or [()]


def leading_repeats(order: int) -> list[Repeats]:
    """More copies of the first step than of the rest: the raw inputs differ most.

    >>> leading_repeats(7)
    [(2, 1, 1, 1, 1, 1), (3, 1, 1, 1, 1), (3, 2, 2), (4, 1, 1, 1), (4, 3)]
    """
    return [
        (first, *rest)
        for first in range(2, min(order, 5))
        for rest in even_repeats(order - first)[:2]
        if rest[0] < first
    ]


def nearby_repeats(repeats: Repeats) -> Iterator[Repeats]:
    """Move one round to another step or to a new last one, at the ends of runs of equal counts.

    >>> list(nearby_repeats((2, 2)))
    [(1, 3), (1, 2, 1), (3, 1), (2, 1, 1)]
    """
    edged = (0, *repeats, 0)
    ends = [step for step in range(len(repeats)) if len(set(edged[step : step + 3])) > 1]
    seen = {repeats}
    for giver in ends:
        for taker in (*ends, len(repeats)):
            counts = [*repeats, 0]
            counts[giver] -= 1
            counts[taker] += 1
            if (moved := tuple(filter(None, counts))) not in seen:
                seen.add(moved)
                yield moved
