"""The structured solver for the worst-case read-out of a fixed diffusion, with its proof.

For any weights Z_b, the least weighted error is a lower bound on the worst ratio, and it is one
small least-squares problem for each row. `SoftMax` finds good weights. The factorisation that
gives the bound also makes the stand-in nearly round, so that L-BFGS needs few steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import linalg

from evdesign._base.progress import Deadline
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.filters.base import energy, single_precision
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.corridor import Corridor
from evdesign.shift import Shift
from evdesign.solvers.lbfgs import descend
from evdesign.solvers.search import Search
from evdesign.solvers.softmax import SoftMax
from evdesign.solvers.spans import Spans

SETTLED = "settled"
"""The status of a search that stopped once it knew whether the specification can be met."""
ROUNDING = 1e-13
"""Errors below this share of the outputs are rounding."""

_MOST_ROUNDS = 60
# The ratio is solved to within this share of its bound: the looser for the larger spans.
_TIGHT, _LOOSE, _LOOSE_ENTRIES = 1e-4, 3e-3, 3e6
# Rounds end when this many have not halved what is left between the ratio and its bound.
_PATIENCE = 15
# Weights further apart than this are beyond a Cholesky factor.
_WIDEST_SPREAD = 1e11


@dataclass(frozen=True, eq=False)
class Progress:
    """The best point of a search, its worst ratio, and the ratio that no point can beat."""

    point: Array
    ratio: float
    bound: float = 0.0
    status: str = "stalled"
    history: tuple[float, ...] = ()

    @property
    def doubt(self) -> float:
        """The share by which the ratio might still fall."""
        return 1 - self.bound / self.ratio if self.ratio else 0.0


Verdict = Callable[[list[tuple[float, float]]], str | None]
"""From the ratio and the bound of each round so far: the reason to stop, if there is one."""


def pursue(rounds: Iterator[Progress], search: Search, verdict: Verdict, settle: bool) -> Progress:
    """Take rounds until a verdict, the deadline or Ctrl-C.

    With `settle`, stop as soon as the specification is met or proved out of reach.
    """
    best = next(rounds)
    log, status = [(best.ratio, best.bound)], None
    with search:
        for best in () if search.is_late() else search.steps(rounds):
            log.append((best.ratio, best.bound))
            status = verdict(log) or (
                SETTLED if settle and not best.bound <= 1 < best.ratio else ""
            )
            if status:
                break
    history = tuple(ratio for ratio, _ in log)
    return replace(best, status=status or search.status, history=history)


def rounding_ratio(corridor: Corridor) -> float:
    """The ratio that rounding error alone may cause."""
    return ROUNDING * corridor.norms(corridor.wanted)[0].max()


def solve_readout(
    shift: Shift,
    family: str,
    diffusion: Diffusion,
    corridor: Corridor,
    search: Search,
    settle: bool = False,
) -> Progress:
    """The best weights for reading every state of `diffusion`. They are the point."""
    with single_threaded_blas():
        spans = Spans.of_readout(shift, family, diffusion, corridor.inputs)
        found = solve_minimax(spans, corridor, search, settle)
        return replace(found, point=spans.weights(found.point, len(diffusion) + 1))


def solve_minimax(
    spans: Spans, corridor: Corridor, search: Search, settle: bool, most_rounds: int = _MOST_ROUNDS
) -> Progress:
    """Minimise the worst ratio. The point is the outputs, H_fit·inputs."""
    entries = sum(basis.size for basis in spans.bases)
    tolerance = max(_TIGHT, _LOOSE * min(entries / _LOOSE_ENTRIES, 1))
    rounding = rounding_ratio(corridor)

    def verdict(log: list[tuple[float, float]]) -> str | None:
        ratio, bound = log[-1]
        if ratio <= rounding:
            return "exact"
        earlier = log[-1 - _PATIENCE] if len(log) > _PATIENCE else (np.inf, 0.0)
        undecided = corridor.spec is not None and bound <= 1 < ratio
        stalled = ratio - bound > (earlier[0] - earlier[1]) / 2
        done = ratio - bound <= tolerance * ratio or stalled
        if len(log) <= most_rounds and (undecided or not done):
            return None
        return "optimal" if ratio - bound <= _LOOSE * ratio + 1e3 * rounding else "step limit"

    return pursue(_rounds(spans, corridor, search.deadline), search, verdict, settle)


def _rounds(spans: Spans, corridor: Corridor, deadline: Deadline) -> Iterator[Progress]:
    """Yield the fit by least squares, and then the best after each change of the weights."""
    soft, wanted, rounding = SoftMax(corridor), corridor.wanted, rounding_ratio(corridor)
    best = Progress(np.zeros_like(wanted), corridor.capped(-wanted)[1])
    soft.aim_at(best.ratio)
    around = _Round(spans, soft, -wanted)
    errors = around.errors_at(around.least_squares)
    while True:
        # Successive points fall on either side of the optimum, so their mean is often better.
        for trial in (errors, (errors + best.point - wanted) / 2):
            factor, ratio = corridor.capped(trial)
            if ratio < best.ratio:
                best = replace(best, point=factor * (trial + wanted), ratio=ratio)
        yield best
        if best.ratio <= rounding:
            continue
        soft.aim_at(best.ratio)
        del around  # the next is as large
        around = _Round(spans, soft, errors)
        best = replace(best, bound=max(best.bound, soft.bound(around.least_energy)))
        for point, _ in islice(descend(around, 0 * around.least_squares), soft.steps):  # noqa: B007
            if deadline.passed:
                break
        errors = around.errors_at(point)
        soft.reweigh(errors, best.doubt)


class _Round:
    """The stand-in around given errors, in coordinates in which the weighted error is round.

    Attributes
    ----------
    least_squares, least_energy
        The point with the least weighted error, and that error.
    """

    def __init__(self, spans: Spans, soft: SoftMax, errors: Array) -> None:
        self._soft, self._errors, self._spans = soft, errors, spans
        self._single, gentle = single_precision(errors.dtype), soft.spread < _WIDEST_SPREAD
        rows = soft.coloured(errors).reshape(len(spans.bases), -1)
        self._roots, self._bases, steps, self.least_energy = [], [], [], 0.0
        for basis, row in zip(spans.bases, rows, strict=True):
            coloured = soft.coloured(basis.reshape(-1, errors.shape[1])).reshape(basis.shape)
            root = _inverse_root(coloured, gentle)
            steps.append(-(root @ (coloured @ row.conj())).conj())
            self.least_energy += energy(row + (steps[-1] @ root) @ coloured)
            self._roots.append(root)
            # The steps are bound by memory, and `errors_at` makes up for their rounding.
            self._bases.append(root.astype(self._single) @ basis.astype(self._single))
        self.least_squares = np.concatenate(steps)
        stops = np.cumsum([len(step) for step in steps]).tolist()
        self._places = list(map(slice, [0, *stops], stops))

    def errors_at(self, point: Array) -> Array:
        rows = zip(self._places, self._roots, self._spans.bases, strict=True)
        change = np.array([(point[place] @ root) @ basis for place, root, basis in rows])
        return self._errors + change.reshape(self._errors.shape)

    def evaluate(self, point: Array) -> tuple[float, Array]:
        point, rows = point.astype(self._single), zip(self._places, self._bases, strict=True)
        change = np.array([point[place] @ basis for place, basis in rows])
        cost, slope = self._soft(self._errors + change.reshape(self._errors.shape))
        slopes = slope.reshape(change.shape).conj().astype(self._single)
        gradient = np.concatenate(list(map(np.dot, self._bases, slopes)))
        return cost, gradient.conj().astype(slope.dtype)

    def preconditioner(self, point: Array, cost: float) -> Callable[[Array], Array]:
        return np.copy


def _inverse_root(rows: Array, well_conditioned: bool) -> Array:
    """The lower triangle that makes `rows` orthonormal."""
    if well_conditioned:
        lower = np.linalg.cholesky(rows @ rows.conj().T)
    else:
        lower = linalg.qr(rows.T, mode="r")[0][: len(rows)].T
    return linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=True)[0]
