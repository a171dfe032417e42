"""The error of a ``tev`` filter within reach, added up over patches, for the optimiser.

Weights are laid out as for `Cascade`. Nothing here is larger than a few hundred numbers a node.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from evdesign._base.threads import run_tasks
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.shift import Shift
from evdesign.solvers.bundles import Bundle, Job, bundles, error_and_gradient, whole_graph
from evdesign.solvers.cascade import DAMPING_POWER
from evdesign.solvers.curvature import Mapper, NodeBlocks
from evdesign.topology.patches import upstream

_STRIP = 64
_SAMPLED_ROWS = 16


@dataclass(frozen=True, eq=False)
class Cover:
    """The bundles that cover the targets, and all else that the runs of a search share.

    `inputs` and `outputs` are sparse probes. Nodes that no row, or no column, of the filter has in
    common share a probe, so the probes give each node's block of the curvature exactly.
    """

    shift: Shift
    bundles: Sequence[Bundle]
    inputs: Sparse
    outputs: Sparse
    energy: float

    @classmethod
    def of(cls, shift: Shift, reach: Sparse, targets: Sequence[Sparse], order: int) -> "Cover":
        """`reach` has the pairs of nodes within `order` hops, and the targets have no others."""
        support, transposed = shift.support, reach.T.tocsr()
        inputs = _shared_probes(support, transposed)
        outputs = inputs if (reach != transposed).nnz == 0 else _shared_probes(support, reach)
        total = sum(energy(each.data) for each in targets)
        return cls(shift, list(bundles(support, targets, order)), inputs, outputs, total)

    def also_on(self, signals: Array, wanted: Array) -> "Cover":
        """Add the error on these signals, for which the targets give (targets, N, signals)."""
        extra = whole_graph(self.shift.support, signals, wanted, len(self.bundles[0].reached) - 1)
        inputs = sparse.hstack([self.inputs, sparse.csc_array(signals)], format="csc")
        return replace(self, bundles=[*self.bundles, extra], inputs=inputs)


class Patchwork:
    """The cost Σ_t ‖H_t − H_fit,t‖²_F + ridge·‖weights‖², worked out in the precision `dtype`.

    The bundles go to `executor` if there is one. All other work goes to `mapper`.
    """

    def __init__(
        self,
        cover: Cover,
        memory: Array,
        dtype: np.dtype,
        *,
        ridge: float = 0.0,
        mapper: Mapper = map,
        executor: Executor | None = None,
    ) -> None:
        self._cover, self._memory, self._dtype, self._ridge = cover, memory, dtype, ridge
        self._map = mapper
        self._spread = mapper if executor is None else partial(run_tasks, executor=executor)
        self._bundles = [
            replace(each, inputs=each.inputs.astype(dtype), wanted=each.wanted.astype(dtype))
            for each in cover.bundles
        ]
        columns = cover.inputs.shape[1]
        self._blocks = NodeBlocks(cover.shift.support, len(memory), mapper, columns=columns)
        self.energy = cover.energy

    def errors(self, point: Array) -> tuple[Array, Array]:
        """Each target's squared error, and half the gradient of their sum."""
        errors, gradient = np.zeros(point.shape[1] - 1), np.zeros_like(point)
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such a step
            weights, memory = point.astype(self._dtype), self._memory.astype(self._dtype)
            jobs = (Job(each, weights.take(each.entries, axis=2), memory) for each in self._bundles)
            outcomes = self._spread(error_and_gradient, jobs)
            for bundle, (shares, slopes) in zip(self._bundles, outcomes, strict=True):
                errors += shares
                gradient[:, :, bundle.entries] += slopes
        return errors, gradient

    def evaluate(self, point: Array) -> tuple[float, Array]:
        errors, gradient = self.errors(point)
        return errors.sum() + self._ridge * energy(point), gradient + self._ridge * point

    def preconditioner(self, point: Array, cost: float) -> Callable[[Array], Array]:
        shift, inputs, outputs = self._cover.shift, self._cover.inputs, self._cover.outputs
        phis, *readouts = (list(map(shift.on_support, layer)) for layer in point.swapaxes(0, 1))
        diffusion = Diffusion(tuple(phis[:-1]), self._memory[:-1])
        states = np.empty((len(point), *inputs.shape), point.dtype)

        def fill(strip: slice) -> None:
            probes = inputs[:, strip].toarray("C").astype(point.dtype)
            for k, state in enumerate(diffusion.states(probes)):
                states[k, :, strip] = state

        def respond(strip: slice) -> Array:
            probes = outputs[:, strip].toarray("C").astype(point.dtype)
            return np.sum([_response_products(diffusion, each, probes) for each in readouts], 0)

        list(self._map(fill, _strips(inputs)))
        responses = reduce(np.add, self._map(respond, _strips(outputs)))
        damping = self._ridge + (cost / self.energy) ** DAMPING_POWER
        return self._blocks.inverse(states, responses, damping)


def _response_products(diffusion: Diffusion, readout: list[Sparse], probes: Array) -> Array:
    """The inner products of the output's responses to each node's x_1 … x_K. Nobody reads x_K."""
    rows = np.zeros((len(probes), len(readout), probes.shape[1]), probes.dtype)
    costates = diffusion.costates(lambda k: readout[k].conj().T @ probes)
    for k, costate in zip(range(len(readout) - 2, -1, -1), costates, strict=False):
        rows[:, k] = costate
    return rows @ rows.conj().swapaxes(1, 2)


def bytes_needed(support: Sparse, order: int, targets: int, dtype: np.dtype) -> float:
    """About how much memory a search takes. The reach is sampled, with the largest hub."""
    degrees = np.diff(support.indptr).astype(float)
    sample = [*np.linspace(0, len(degrees) - 1, _SAMPLED_ROWS, dtype=int), degrees.argmax()]
    reach = [len(upstream(support, np.array([row]), order)) for row in sample]
    steps = 56 * order * (1 + targets) * degrees.sum()  # L-BFGS keeps 40, and works on the rest
    blocks = 2 * (order * degrees) @ np.clip(order * degrees, None, np.maximum(degrees, 384))
    probes = order * len(degrees) * min(2 * max(reach), len(degrees))
    entries = 8 * targets * len(degrees) * np.mean(reach)
    return float(dtype.itemsize * (steps + blocks + probes + entries))


def _strips(probes: Sparse) -> list[slice]:
    return [slice(first, first + _STRIP) for first in range(0, probes.shape[1], _STRIP)]


def _shared_probes(support: Sparse, reach: Sparse) -> Sparse:
    """Colour the rows of `reach` greedily, so that two with a column in common differ."""
    nodes = reach.shape[0]
    colours, taken = np.empty(nodes, int), np.zeros((nodes, 1), np.uint8)
    for node in csgraph.reverse_cuthill_mckee(support):
        met = reach.indices[reach.indptr[node] : reach.indptr[node + 1]]
        free = np.unpackbits(~np.bitwise_or.reduce(taken[met]), bitorder="little")
        colours[node] = colour = free.argmax()
        taken[met, colour // 8] |= np.uint8(1 << colour % 8)
        if colour // 8 + 1 == taken.shape[1]:  # always keep a free byte
            taken = np.pad(taken, [(0, 0), (0, taken.shape[1])])
    return sparse.csc_array((np.ones(nodes), (np.arange(nodes), colours)))
