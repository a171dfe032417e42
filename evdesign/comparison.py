"""The results of a sweep."""

from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any

from evdesign.result import Result, scientific

Figure = Callable[[Result], float]


class Sweep:
    """Results by family and order. Print it for a table of NSE.

    ``sweep["cev", 6]`` is one result, and ``sweep["cev"]`` lists a family by ascending order.
    Iteration and integer indices go through all results, family by family. On lossy links the
    table shows the expected NSE, and for a band specification the worst ratio of ripples.

    Attributes
    ----------
    families, orders : tuple
        Those that have a result.
    infeasible : tuple of (str, int)
        The families and orders at which no filter meets the constraints.
    """

    def __init__(
        self, results: Iterable[Result], infeasible: Iterable[tuple[str, int]] = ()
    ) -> None:
        self.infeasible = tuple(infeasible)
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
        title, shown, floor, floor_of = _columns(next(iter(self), None))
        families = list(dict.fromkeys([*self.families, *(name for name, _ in self.infeasible)]))
        cells = {key: scientific(shown(result)) for key, result in self._results.items()}
        cells |= dict.fromkeys(self.infeasible, "infeasible")
        floors = {result.order: scientific(floor_of(result)) for result in self if floor}
        rows = [["order", *families, floor]]
        for order in sorted({order for _, order in cells}):
            found = [cells.get((family, order), "") for family in families]
            rows.append([str(order), *found, floors.get(order, "")])
        lines = [f"{row[0]:>5}" + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows]
        constants = ", ".join(
            f"{family} {scientific(self[family][-1].constant_error)}" for family in self.families
        )
        lines.append(f"error on a constant, at the highest order: {constants}")
        return "\n".join([*title, *map(str.rstrip, lines), *(f"note: {n}" for n in self._notes())])

    def _notes(self) -> Iterable[str]:
        """Each once. Single precision spoils most high orders, so only the first is named."""
        notes, is_warned = [], False
        for result in self:
            for note in result.notes:
                is_float32 = note.startswith(result.filter.float32_note or "\0")
                if not (is_float32 and is_warned):
                    notes.append(f"at order {result.order}, {note}" if is_float32 else note)
                is_warned |= is_float32
        return dict.fromkeys(notes)


def _columns(result: Result | None) -> tuple[list[str], Figure, str, Figure]:
    """The title, the figure in the cells, and the name and the figure of the last column."""
    if result is not None and result.ripples is not None:
        title = "largest ratio of achieved to allowed ripple; 1 or less meets the specification"
        return [title], lambda each: each.details["ripple_ratio"], "", attrgetter("bound")
    if result is not None and result.expected_nse is not None:
        title = "expected NSE on the lossy links"
        return [title], attrgetter("expected_nse"), "limit", attrgetter("loss_bound")
    return [], attrgetter("nse"), "bound", attrgetter("bound")
