"""The expected error of a ``tev`` filter over lossy links, with its gradient.

The unknowns are the mean weights, laid out as for `Cascade`. A lost message adds variance at its
receiver, in proportion to the squared gap between the two nodes' values. Four recursions give
everything, and the two of each pair are independent:

- forward, the covariance of the state, and so the gaps; backward, the outputs' response to it;
- forward, the covariance of the state with the error; backward, what the state's covariance
  costs through the later gaps.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evdesign._base.types import Array
from evdesign.filters.base import energy
from evdesign.fitting.rows import Cost
from evdesign.solvers.curvature import Mapper
from evdesign.solvers.kernels import SupportMatrices
from evdesign.solvers.lbfgs import Objective
from evdesign.solvers.links import LossyLinks
from evdesign.solvers.step_blocks import StepBlocks

# Both dampings fall with the error.
_DAMPING = 0.3
_PRICE_DAMPING = 0.01


class Slopes(NamedTuple):
    """The cost and its derivatives: by the means, by the odds, and by each new state's variance."""

    cost: float
    gradient: Array
    by_odds: Array
    by_variance: Array


class ExpectedError:
    """The cost Σ_t E‖y_t − H_t·x‖², for the inputs and the message noise of `cost`.

    Noise is counted relative to the mean power of a step's messages, as in `Cascade`.

    Parameters
    ----------
    targets : ndarray, (targets, N, N)
    keep_constants : bool
        Move only in ways that keep the row sums of each Φ_k, and those of Σ_k Ψ_k.
    """

    def __init__(
        self,
        links: LossyLinks,
        targets: Array,
        cost: Cost,
        *,
        keep_constants: bool = False,
        mapper: Mapper = map,
    ) -> None:
        self.links, self._map = links, mapper
        self._nodes = targets.shape[1]
        self._matrices = SupportMatrices(links.support)
        self._blocks = StepBlocks(links, keep_constants)
        self._wanted = np.ascontiguousarray(targets.conj().swapaxes(1, 2))
        self._cost, self._noise = cost, (cost.noise / cost.scale) ** 2
        inputs = cost.coloured(np.eye(self._nodes, dtype=targets.dtype))
        self._covariance = inputs @ inputs.conj().T
        self.energy = energy(cost.coloured(targets))
        # Every evaluation fills these anew. Fresh memory would cost a third of its time.
        steps = len(links.repeats)
        self._lagged = np.empty((steps, *targets.shape[1:]), targets.dtype)
        self._responses = np.empty((steps + 1, *targets.shape), targets.dtype)

    def preconditioner(self, point: Array, cost: float, ridge: float) -> Callable[[Array], Array]:
        states = self._states(point)
        damping = _DAMPING * self._cost.scale**2 * cost / self.energy
        # At the start nothing reads the states, and they have no price but for this.
        prices = (
            self.slopes(point).by_variance + _PRICE_DAMPING * cost / self._covariance.trace().real
        )
        return self._blocks.inverse(states, prices, damping, ridge)

    def message_levels(self, point: Array) -> Array:
        """The RMS value of each step's messages, relative to the input's."""
        powers = [covariance.trace().real for covariance, _ in self._states(point)]
        return np.sqrt(np.array(powers) / powers[0])

    def slopes(self, point: Array) -> Slopes:
        links, phi, psi = self.links, point[:, 0], point[:, 1:]
        forward, backward = self._matrices.with_adjoints(phi)
        (gaps, noises), responses = self._both(
            partial(self._moments, point), partial(self._respond, backward, psi)
        )
        # responses[k] answers a change in x_k. That to x_0 is the mean filter itself.
        gains = np.vecdot(responses, responses).real.sum(axis=1)
        direct = np.einsum("ktii->kti", responses[1:])[..., links.receivers].conj()
        cross = (direct * phi[:, None] * psi.conj()).real
        at_output = gains[1:, links.receivers] * _squared(phi) + (2 * cross + _squared(psi)).sum(1)
        spread = links.odds * gaps
        bias = responses[0] - self._wanted
        echo = bias if self._cost.colour is None else self._covariance @ bias
        cost = np.vdot(bias, echo).real + np.vdot(spread, at_output) + noises @ gains[:-1].sum(1)

        gradient, (by_phi, by_variance) = self._both(
            partial(self._through_outputs, forward, point, spread, noises, responses, echo),
            partial(self._through_gaps, backward, phi, at_output, gains),
        )
        by_odds = gaps * (at_output + by_variance[:, links.receivers] * _squared(phi))
        by_variance += gains[1:]
        pull = by_variance[:, links.receivers] * phi + (direct.conj() * psi).sum(axis=1)
        gradient[:, 0] += by_phi + spread * pull
        gradient[:, 1:] += spread[:, None] * (direct * phi[:, None] + psi)
        return Slopes(float(cost), gradient, by_odds, by_variance)

    def _both(self, first: Callable[[], Any], second: Callable[[], Any]) -> list[Any]:
        def run(work: Callable[[], Any]) -> Any:
            with np.errstate(over="ignore", invalid="ignore"):  # each thread has its own setting
                return work()

        return list(self._map(run, [first, second]))

    def _states(self, point: Array) -> Iterator[tuple[Array, Array]]:
        """For each step, E[xxᴴ] of its messages and their squared gaps. Keep E[xxᴴ]·Φᴴ."""
        links, covariance = self.links, self._covariance.copy()
        jitters = links.odds * _squared(point[:, 0])
        for k, phi in enumerate(self._matrices.of(point[:, 0])):
            powers = _diagonal(covariance)
            if self._noise:
                powers += self._noise * powers.real.mean()
            shared = self._matrices.entries(covariance)
            gaps = np.maximum(
                (powers[links.receivers] + powers[links.senders] - 2 * shared).real, 0
            )
            yield covariance, gaps
            if k + 1 < len(point):
                self._lagged[k] = _adjoint(phi @ covariance)
                covariance = phi @ self._lagged[k]
                _diagonal(covariance)[:] += links.row_sums(jitters[k] * gaps)

    def _moments(self, point: Array) -> tuple[Array, Array]:
        """The squared gaps of each step, and the variance of its noise."""
        kept = [(gaps, covariance.trace().real) for covariance, gaps in self._states(point)]
        gaps, powers = map(np.array, zip(*kept, strict=True))
        return gaps, self._noise / (1 + self._noise) * powers / self._nodes

    def _respond(self, backward: Any, psi: Array) -> Array:
        """The adjoints of the mean outputs' responses to x_0 … x_K, as (K + 1, targets, N, N)."""
        responses = self._responses
        responses.fill(0)
        responses[:-1, :, self.links.senders, self.links.receivers] = psi.conj()
        for k in range(len(psi) - 2, -1, -1):
            for earlier, later in zip(responses[k], responses[k + 1], strict=True):
                earlier += backward[k] @ later
        return responses

    def _through_outputs(
        self,
        forward: Any,
        point: Array,
        spread: Array,
        noises: Array,
        responses: Array,
        echo: Array,
    ) -> Array:
        """The gradient with the gaps held. `echo` follows E[x_k·errorᴴ]."""
        jitters = self.links.row_sums((spread * point[:, 0])[:, None] * point.conj())
        gradient = np.zeros_like(point)
        for k, jitter in enumerate(jitters):
            if self._noise:
                echo = echo + noises[k] * responses[k]
            gradient[k, 1:] = echo[:, self.links.senders, self.links.receivers].conj()
            if k + 1 < len(point):
                later = jitter[0, :, None] * responses[k + 1]
                for target, each in enumerate(echo):
                    gradient[k, 0] += self._matrices.product(responses[k + 1, target], each)
                    later[target] += forward[k] @ each
                    _diagonal(later[target])[:] += jitter[1 + target]
                echo = later
        return gradient

    def _through_gaps(
        self, backward: Any, phi: Array, at_output: Array, gains: Array
    ) -> tuple[Array, Array]:
        """The gradient by Φ through the later gaps, and what each new state's variance adds.

        `price` is the derivative by the state's covariance: a sum of Laplacians, carried back.
        """
        links, nodes = self.links, self._nodes
        jitters, direct = links.odds * _squared(phi), links.odds * at_output
        gradient, by_variance = np.zeros_like(phi), np.zeros((len(phi), nodes))
        price = np.zeros((nodes, nodes), phi.dtype)
        for k in range(len(phi) - 1, 0, -1):
            if k + 1 < len(phi):
                price = backward[k] @ _adjoint(backward[k] @ price)
            self._matrices.add_laplacian(
                price, direct[k] + by_variance[k, links.receivers] * jitters[k]
            )
            if self._noise:
                _diagonal(price)[:] += self._noise * (price.trace().real + gains[k].sum()) / nodes
            by_variance[k - 1] = price.diagonal().real
            gradient[k - 1] = self._matrices.product(price, self._lagged[k - 1])
        return gradient, by_variance


class WithWeightTerms:
    """What the optimiser descends on: the expected error, plus terms in the stored weights.

    They are a `ridge`, and an `agreement` with the targets on perfect links.
    """

    def __init__(
        self, expected: ExpectedError, ridge: float, agreement: Objective | None, hold_readout: bool
    ) -> None:
        self._expected, self._ridge, self._agreement = expected, ridge, agreement
        self._hold_readout, self.energy = hold_readout, expected.energy

    def evaluate(self, point: Array) -> tuple[float, Array]:
        links = self._expected.links
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such a step
            cost, gradient, *_ = self._expected.slopes(point)
            if self._ridge or self._agreement:
                weights = links.weights(point)
                miss, slope = self._agreement.evaluate(weights) if self._agreement else (0.0, 0.0)
                cost += miss + self._ridge * energy(weights)
                gradient += links.by_means(slope + self._ridge * weights)
        return cost, gradient

    def preconditioner(self, point: Array, cost: float) -> Callable[[Array], Array]:
        inverse = self._expected.preconditioner(point, cost, self._ridge)
        # Steps stay within the range of the preconditioner, so it can hold weights still.
        free = np.arange(point.shape[1])[:, None] < (1 if self._hold_readout else point.shape[1])
        return lambda gradients: inverse(gradients) * free


def _squared(values: Array) -> Array:
    return (values * values.conj()).real


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def _diagonal(matrix: Array) -> Array:
    view = matrix.diagonal()
    view.flags.writeable = True
    return view
