"""The rows' problems on lossy links, where what a node hears is random.

A message from j that is lost with chance q, and replaced by the receiver's own value, is

    u = (1 − q) x_j + q x_i + e,    E|e|² = q (1 − q) E|x_j − x_i|²,

and the e are uncorrelated with each other and with all that came before. A row's expected error
is therefore its error on the means of the u, plus θᴴPθ with P their covariance.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.rows import Cost, RowProblems, read_support
from evdesign.shift import Shift

MOST_LOSSY_NODES = 2000
MOST_LOSSY_ENTRIES = 2**27


def lossy_entries(shift: Shift, family: str, states: int) -> float:
    """How many numbers the states' means and covariances take."""
    degrees = np.diff(read_support(shift.support, family).indptr).astype(float)
    return states**2 * (degrees**2).sum() + states * shift.nodes**2


def check_lossy_size(shift: Shift, family: str, states: int) -> None:
    """Refuse a design whose covariances would not fit."""
    entries = lossy_entries(shift, family, states)
    if shift.nodes > MOST_LOSSY_NODES or entries > MOST_LOSSY_ENTRIES:
        raise ValueError(
            f"a design for loss needs dense covariances, and is limited to {MOST_LOSSY_NODES} "
            f"nodes and {MOST_LOSSY_ENTRIES:.1e} entries; this one has {shift.nodes} nodes and "
            f"{entries:.1e} entries. Use a smaller graph or fewer steps"
        )


class LossyRowProblems(RowProblems):
    """The problems of all rows, when step k is sent ``repeats[k]`` times.

    `loss` has the chance that one copy is lost, for each entry of the shift's support.
    """

    def __init__(
        self,
        shift: Shift,
        family: str,
        diffusion: Diffusion,
        cost: Cost,
        loss: Array,
        repeats: Sequence[int],
    ) -> None:
        check_lossy_size(shift, family, len(diffusion) + 1)
        self._shift, self._steps = shift, len(repeats)
        self._receivers, self._senders = shift.support.tocoo().coords
        self._own = np.flatnonzero(self._receivers == self._senders)
        # The last row, of zeros, is for a state that is never sent.
        self._chances = np.array([*(loss**count for count in repeats), 0 * loss])
        self._weights = np.zeros(self._chances.shape, diffusion.dtype)
        for weights, matrix in zip(self._weights, diffusion.matrices, strict=False):
            weights[:] = matrix[self._receivers, self._senders]
        means = Diffusion(tuple(map(self._mean, range(len(diffusion)))), diffusion.memory)
        support = read_support(shift.support, family)
        # The entries of the shift's support that each row reads.
        read = np.arange(support.nnz) if support is shift.support else self._own
        self._entries = np.split(read, support.indptr[1:-1])
        super().__init__(means, support, shift.hops <= self._steps, cost, commuting=False)

    def matrix(self, row: int) -> Array:
        heard = self._as_heard(self._read_by(row), row)
        return heard.reshape(-1, heard.shape[2]).T

    def penalties(self, unsent: int = 0) -> list[float | Array]:
        """P of each row. `unsent` is not needed: the repeats say which states are sent."""
        covariances, variances = self._covariances()
        echoes, count = self._echoes(), len(self._states)
        ends = np.cumsum([len(heard) ** 2 for heard in self._heard])
        penalties: list[float | Array] = []
        for row, block in enumerate(np.split(covariances, ends[:-1], axis=2)):
            entries = self._entries[row]
            shape = count, len(entries), count * len(entries)
            block = block.reshape(count, count, len(entries), -1).swapaxes(1, 2).reshape(shape)
            # P is `half` plus its adjoint, plus the variances of the row's own e.
            # A loss on one of the row's own links also enters its next state, and comes back.
            pushes = (self._weights[:count, entries] * variances[:, entries])[None, None]
            returns = (echoes[:, :, entries].swapaxes(1, 2)[..., None] * pushes).reshape(shape)
            turned = self._as_heard(block, row).reshape(shape[2], -1).T.reshape(shape)
            half = self._as_heard(turned, row).reshape(shape[2], -1)
            half += self._as_heard(returns, row).reshape(shape[2], -1).T
            own = np.diag(variances[:, entries].ravel() + self._cost.ridge)
            penalties.append(half + half.conj().T + own)
        return penalties

    def _mean(self, step: int) -> Sparse:
        """The matrix that the network applies on average: a lost weight falls on the diagonal."""
        lost = self._weights[step] * self._chances[step]
        values = self._weights[step] - lost
        values[self._own] += np.add.reduceat(lost, self._shift.support.indptr[:-1])
        return self._shift.on_support(values)

    def _as_heard(self, values: Array, row: int) -> Array:
        """Turn (states, neighbours, …) of the x_j into that of (1 − q) x_j + q x_i."""
        entries = self._entries[row]
        own = values[:, self._own[row] - entries[0], None]
        return values + self._chances[: len(values), entries, None] * (own - values)

    def _covariances(self) -> tuple[Array, Array]:
        """How the states stray from their means, and the variance of each e.

        Entry (l, k) of the first holds Cov(x_l, x_k) at each row's pairs of neighbours. It is
        halved for l = k and zero for l < k, so that its adjoint makes up the rest.
        """
        count, nodes = len(self._states), self._nodes
        pairs = np.concatenate([(heard[:, None] * nodes + heard).ravel() for heard in self._heard])
        covariances = np.zeros((count, count, len(pairs)), self._states.dtype)
        variances = np.zeros((count, len(self._senders)))
        # With x_k: the covariances of x_{k−1} and of x_k, and that of x_{k+1} with x_{k−1}.
        before, level, skip = np.zeros((3, nodes, nodes), self._states.dtype)
        for k in range(count):
            if k < self._steps:
                level.flat[:: nodes + 1] += self._cost.noise**2
            variances[k] = self._link_variances(k, level)
            covariances[k, k] = level.take(pairs) / 2
            ahead = []
            for later, covariance in enumerate(self._onward(k, before, level), k + 1):
                covariances[later, k] = covariance.take(pairs)
                if later <= k + 2:
                    ahead.append(covariance)
            if ahead:
                before = np.ascontiguousarray(ahead[0].conj().T)
                level = next(self._onward(k, skip.conj().T, before))
                fresh = np.abs(self._weights[k]) ** 2 * variances[k]
                level.flat[:: nodes + 1] += np.bincount(self._receivers, fresh)
                skip = ahead[-1]
        return covariances, variances

    def _link_variances(self, k: int, covariance: Array) -> Array:
        moments = (self._states[k] @ self._states[k].conj().T + covariance).real
        powers, i, j = moments.diagonal(), self._receivers, self._senders
        gaps = (powers[i] + powers[j] - 2 * moments[i, j]).clip(0)
        return self._chances[k] * (1 - self._chances[k]) * gaps

    def _echoes(self) -> Array:
        """Entry (l, k) at a link from j to i: how x_l at j responds to a change of x_{k+1} at i."""
        count = len(self._states)
        echoes = np.zeros((count, count, len(self._senders)), self._diffusion.dtype)
        if sum(map(len, self._entries)) > self._nodes:  # a row that reads no link has no use for it
            change = np.eye(self._nodes, dtype=echoes.dtype)
            for k in range(count - 1):
                for later, echo in enumerate(self._diffusion[k + 1 :].states(change), k + 1):
                    echoes[later, k] = echo[self._senders, self._receivers]
        return echoes

    def _onward(self, k: int, before: Array, state: Array) -> Iterator[Array]:
        """Yield the mean recursion's x_{k+1}, x_{k+2}, … from x_{k−1} and x_k."""
        rest = self._diffusion[k:]
        for matrix, memory in zip(rest.matrices, rest.memory, strict=True):
            before, state = state, matrix @ state + memory * before if memory else matrix @ state
            yield state
