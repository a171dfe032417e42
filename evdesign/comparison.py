"""The results of a sweep."""

from collections.abc import Iterable, Iterator
from typing import Any

from evdesign.result import Result, scientific


class Sweep:
    """Results by family and order. Print it for a table of NSE.

    ``sweep["cev", 6]`` is one result, and ``sweep["cev"]`` lists a family by ascending order.
    Iteration and integer indices go through all results, family by family.
    """

    def __init__(self, results: Iterable[Result]) -> None:
        self._results = {(result.family, result.order): result for result in results}
        self.families = tuple(dict.fromkeys(family for family, _ in self._results))
        self.orders = tuple(sorted({order for _, order in self._results}))

    def __getitem__(self, key: int | str | tuple[str, int]) -> Any:
        if isinstance(key, tuple):
            return self._results[key]
        if not isinstance(key, str):
            return list(self)[key]
        if key not in self.families:
            raise KeyError(key)
        return [self[key, order] for order in self.orders if (key, order) in self._results]

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results.values())

    def __len__(self) -> int:
        return len(self._results)

    @property
    def bounds(self) -> tuple[float, ...]:
        """The locality bound at each of `orders`."""
        by_order = {result.order: result.bound for result in self}
        return tuple(by_order[order] for order in self.orders)

    def __repr__(self) -> str:
        rows = [["order", *self.families, "bound"]]
        for order, bound in zip(self.orders, self.bounds, strict=True):
            found = [self._results.get((family, order)) for family in self.families]
            cells = [scientific(result.nse) if result else "" for result in found]
            rows.append([str(order), *cells, scientific(bound)])
        lines = [f"{row[0]:>5}" + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows]
        notes = dict.fromkeys(note for result in self for note in result.notes)
        return "\n".join([*lines, *(f"note: {note}" for note in notes)])
