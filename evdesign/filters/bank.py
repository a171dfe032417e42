"""Several filters that listen to one set of messages."""

from collections import deque
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from evdesign._base.types import Array, PathLike
from evdesign.filters.base import as_signals, senders
from evdesign.filters.fir import FIRFilter


class FilterBank(Sequence[FIRFilter]):
    """FIR filters with the same diffusion. All outputs together cost the messages of one."""

    def __init__(self, filters: Iterable[FIRFilter]) -> None:
        self._filters = tuple(filters)
        if not self._filters:
            raise ValueError("a bank must have at least one filter")
        for member in self._filters:
            if not isinstance(member, FIRFilter):
                raise TypeError(f"a bank holds FIRFilters only, got {type(member).__name__}")
        first = self._filters[0]
        if not all(_share_messages(first, other) for other in self._filters[1:]):
            raise ValueError("the filters of a bank must have the same nodes, order and diffusion")
        self.family, self.nodes, self.labels = first.family, first.nodes, first.labels
        self.order = first.order
        self.dtype = np.result_type(*{member.dtype for member in self._filters})

    def apply(self, x: ArrayLike) -> Array:
        """Filter `x`, of shape (N,) or (N, signals). Output b is ``result[b]``."""
        signals = as_signals(x, self.nodes, self.dtype)
        weights = [each._weights(signals) for each in self]
        states = list(weights[0].diffusion.states(signals))
        return np.stack([deque(each.outputs(states), maxlen=1)[0] for each in weights])

    @cached_property
    def messages(self) -> int:
        """The numbers sent for one signal, for the whole bank."""
        return sum(
            senders(
                self[0].diffusion[k : k + 1]
                + tuple(each.readout[k] for each in self if each.readout)
            )
            for k in range(self.order)
        )

    def save(self, path: PathLike) -> None:
        """Write the bank to `path`, atomically. `evdesign.load` reads it back."""
        from evdesign.filters.storage import save

        save(self, path)

    @overload
    def __getitem__(self, index: int) -> FIRFilter: ...
    @overload
    def __getitem__(self, index: slice) -> "FilterBank": ...
    def __getitem__(self, index: int | slice) -> "FIRFilter | FilterBank":
        if isinstance(index, slice):
            return FilterBank(self._filters[index])
        return self._filters[index]

    def __len__(self) -> int:
        return len(self._filters)

    def __repr__(self) -> str:
        return (
            f"FilterBank(family={self.family!r}, filters={len(self)}, nodes={self.nodes}, "
            f"order={self.order})"
        )


def _share_messages(first: FIRFilter, other: FIRFilter) -> bool:
    if (first.nodes, first.order, first.labels) != (other.nodes, other.order, other.labels):
        return False
    if not np.array_equal(first.memory, other.memory):
        return False
    pairs = {(id(a), id(b)): (a, b) for a, b in zip(first.diffusion, other.diffusion, strict=True)}
    return all((a != b).nnz == 0 for a, b in pairs.values())
