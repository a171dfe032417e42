"""A filter as rounds of messages, whatever carries them: a lossy link, MPI or a radio."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from evdesign._base.checks import as_integer
from evdesign._base.types import Array, Sparse
from evdesign.filters import ARMAFilter, FilterBank, FIRFilter
from evdesign.filters.base import in_precision_of
from evdesign.filters.diffusion import map_distinct

AnyFilter: TypeAlias = FIRFilter | ARMAFilter | FilterBank

Exchange: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""One round: from the values to send, to those that the senders go on from and the inbox.

The inbox has one row for each column of the schedule's matrices.
"""

_MOST_DEFAULT_ITERATIONS = 100_000


@dataclass(frozen=True, eq=False)
class FIRSchedule:
    """K rounds that feed one or more outputs. Weights that a filter lacks are zero here."""

    diffusion: tuple[Sparse, ...]  # K matrices
    memory: Array  # (K,)
    readouts: tuple[tuple[Sparse, ...], ...]  # K matrices for each output, or empty
    taps: Array  # (outputs, K + 1, nodes)

    @property
    def matrices(self) -> tuple[Sparse, ...]:
        return sum(self.readouts, self.diffusion)

    def mapped(
        self, change: Callable[[Sparse], Any], nodes: Array | slice = slice(None)
    ) -> "FIRSchedule":
        """Apply `change` to every matrix, and keep the taps of `nodes`."""
        readouts = tuple(map_distinct(change, readout) for readout in self.readouts)
        diffusion = map_distinct(change, self.diffusion)
        return FIRSchedule(diffusion, self.memory, readouts, self.taps[:, :, nodes])

    def rounds(self, iterations: int | None) -> int:
        if iterations is not None:
            raise ValueError(
                "iterations applies to ARMA filters only; this filter always runs "
                f"{len(self.diffusion)} rounds"
            )
        return len(self.diffusion)

    def run(self, x: Array, rounds: int, exchange: Exchange) -> Array:
        """Filter `x`, of shape (nodes, signals). Return (outputs, nodes, signals)."""
        weights = self.mapped(lambda matrix: in_precision_of(x, matrix))
        memory, taps = in_precision_of(x, self.memory), in_precision_of(x, self.taps)[..., None]
        outputs = np.zeros((len(taps), *x.shape), x.dtype)
        before, state = np.zeros_like(x), x
        for k in range(rounds):
            state, inbox = exchange(state)
            outputs += taps[:, k] * state
            for b, readout in enumerate(weights.readouts):
                outputs[b] += readout[k] @ inbox
            before, state = state, weights.diffusion[k] @ inbox + memory[k] * before
        return outputs + taps[:, rounds] * state


@dataclass(frozen=True, eq=False)
class ARMASchedule:
    """One round that sends x, then rounds that send y."""

    feedforward: Sparse
    feedback: Sparse
    settling_rounds: int

    @property
    def matrices(self) -> tuple[Sparse, ...]:
        return self.feedforward, self.feedback

    def mapped(
        self, change: Callable[[Sparse], Any], nodes: Array | slice = slice(None)
    ) -> "ARMASchedule":
        """Apply `change` to both matrices. They hold all that belongs to `nodes`."""
        return replace(self, feedforward=change(self.feedforward), feedback=change(self.feedback))

    def rounds(self, iterations: int | None) -> int:
        if iterations is not None:
            return as_integer(iterations, "iterations")
        if self.settling_rounds > _MOST_DEFAULT_ITERATIONS:
            raise ValueError(
                f"this filter needs {self.settling_rounds} rounds to converge; "
                "pass iterations to say how many to run"
            )
        return self.settling_rounds

    def run(self, x: Array, rounds: int, exchange: Exchange) -> Array:
        """Filter `x`, of shape (nodes, signals). Return (1, nodes, signals)."""
        if rounds == 0:
            return np.zeros_like(x)[None]
        feedback = in_precision_of(x, self.feedback)
        output = drive = in_precision_of(x, self.feedforward) @ exchange(x)[1]
        for _ in range(rounds - 1):
            output = feedback @ exchange(output)[1] + drive
        return output[None]


Schedule: TypeAlias = FIRSchedule | ARMASchedule


def settling_rounds(filter: ARMAFilter) -> int:
    """The rounds that converge in double precision, with no need to watch the whole network."""
    return filter.iterations_for(float(np.finfo(float).eps) ** 2)


def schedule_of(filter: AnyFilter) -> Schedule:
    if isinstance(filter, ARMAFilter):
        return ARMASchedule(filter.feedforward, filter.feedback, settling_rounds(filter))
    if not isinstance(filter, FIRFilter | FilterBank):
        hint = "; pass its .filter" if hasattr(filter, "filter") else ""
        raise TypeError(
            "filter must be an FIRFilter, an ARMAFilter or a FilterBank, "
            f"got {type(filter).__name__}{hint}"
        )
    members = list(filter) if isinstance(filter, FilterBank) else [filter]
    order, first = filter.order, members[0]
    zeros = (sparse.csr_array((filter.nodes, filter.nodes)),) * order
    readouts = tuple(member.readout or zeros for member in members)
    taps = [member.taps if len(member.taps) else np.zeros((order + 1, 1)) for member in members]
    return FIRSchedule(
        diffusion=(first.diffusion + zeros)[:order],
        memory=np.r_[first.memory, 0][:order],
        readouts=readouts if any(member.readout for member in members) else (),
        taps=np.stack([np.broadcast_to(each, (order + 1, filter.nodes)) for each in taps]),
    )


def shaped_like(outputs: Array, shape: tuple[int, ...], bank: bool) -> Array:
    """Give the result of `run` the shape that `apply` returns for signals of `shape`."""
    return outputs.reshape((len(outputs), *shape) if bank else shape)


def as_columns(signals: Array) -> Array:
    return signals[:, None] if signals.ndim == 1 else signals
