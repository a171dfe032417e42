"""The exact expected error of a finite filter over links that lose messages.

A receiver uses its own value in place of a lost one. On average the network then applies the
mean weights. What is left has zero mean, is uncorrelated from link to link and from step to
step, and reaches the output through the mean weights of the later steps.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.filters.fir import FIRFilter
from evdesign.filters.loss import loss_on
from evdesign.filters.recursion import Recursion

_CHUNK_ENTRIES = 2**20


class _Jitter(NamedTuple):
    """What one step's losses add at each node: variance in x_k and in y, and their covariance."""

    state: Array
    output: Array
    cross: Array


def expected_error(
    filter: FIRFilter, wanted: Array, loss: Any, *, colour: Array | None = None, noise: float = 0.0
) -> float:
    """Return E‖y − Hx‖² for the dense H = `wanted`. It is infinite after an overflow.

    The input has covariance colour·colourᴴ, or is white with unit variance. Each step's message
    carries noise of deviation `noise`. `loss` is as for `loss_on`.
    """
    identity = np.eye(filter.nodes, dtype=filter.dtype)
    inputs = identity if colour is None else colour.astype(np.result_type(colour, identity))
    misses = _misses(filter, loss)
    mean = Recursion(
        Diffusion(tuple(map(mean_weights, filter.diffusion, misses)), filter.memory),
        (tuple(map(mean_weights, filter.readout, misses)),),
        (filter.taps,),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        bias = energy(mean.apply(inputs)[0] - (wanted if colour is None else wanted @ colour))
        if not noise and not any(miss.data.any() for miss in misses):
            return bias if np.isfinite(bias) else np.inf
        jitters = list(_jitters(filter, mean.diffusion, misses, inputs, noise))
        variance = sum(jitter.output.sum() for jitter in jitters)
        # Row i of a costate is the conjugate of the output's response to entry i of that state.
        for k, costate in zip(
            range(len(mean.diffusion), -1, -1), mean.costates([identity]), strict=True
        ):
            gains = _row_energies(costate)
            if k < len(misses):
                variance += noise**2 * gains.sum()
            if k > 0:
                variance += jitters[k - 1].state @ gains
                variance += 2 * np.vdot(costate.diagonal(), jitters[k - 1].cross).real
    return bias + max(float(variance), 0.0) if np.isfinite(bias + variance) else np.inf


def mean_weights(weights: Sparse, miss: Sparse) -> Sparse:
    """What the network applies on average, if link (i, j) fails with chance ``miss[i, j]``."""
    lost = weights.multiply(miss)
    return sparse.csr_array(weights - lost + sparse.diags_array(lost.sum(axis=1)))


def _misses(filter: FIRFilter, loss: Any) -> list[Sparse]:
    """For each step, the chance that no copy crosses a link."""
    empty = sparse.csr_array((filter.nodes, filter.nodes), dtype=bool)
    links = sum((matrix != 0 for matrix in filter.diffusion + filter.readout), empty)
    chances = loss_on(links, loss, filter.labels)
    return [_on(links, chances**count) for count in filter.repeats]


def _jitters(
    filter: FIRFilter, mean: Diffusion, misses: list[Sparse], inputs: Array, noise: float
) -> Iterator[_Jitter]:
    """Follow the mean and the covariance of the state from step to step."""
    nodes = filter.nodes
    absent, diagonal = sparse.csr_array((nodes, nodes)), np.diag_indices(nodes)
    # The covariances of (x_k, x_k), (x_k, x_{k−1}) and (x_{k−1}, x_{k−1}) about their means.
    present, lagged, past = np.zeros((3, nodes, nodes), inputs.dtype)
    for k, (miss, average) in enumerate(zip(misses, mean.states(inputs), strict=False)):
        present[diagonal] += noise**2
        spread = _on(miss, miss.data * (1 - miss.data) * _squared_gaps(miss, average, present))
        phi = filter.diffusion[k] if k < len(mean) else absent
        psi = filter.readout[k] if filter.readout else absent
        state, output, cross = (
            spread.multiply(left).multiply(right.conj()).sum(axis=1)
            for left, right in [(phi, phi), (psi, psi), (phi, psi)]
        )
        yield _Jitter(state.real, output.real, cross)
        if k + 1 < len(misses):
            matrix, memory = mean.matrices[k], mean.memory[k]
            with_present = matrix @ present + memory * lagged.conj().T
            future = matrix @ with_present.conj().T
            if memory:
                future += memory * (matrix @ lagged + memory * past).conj().T
            future[diagonal] += state.real
            present, lagged, past = future, with_present, present


def _squared_gaps(links: Sparse, average: Array, covariance: Array) -> Array:
    """E|x_i − x_j|² for each link. The means are subtracted first, as they may nearly cancel."""
    rows, columns = links.tocoo(copy=False).coords
    variances = covariance.diagonal().real
    gaps = np.maximum(variances[rows] + variances[columns] - 2 * covariance[rows, columns].real, 0)
    size = max(1, _CHUNK_ENTRIES // max(1, average.shape[1]))
    for start in range(0, len(gaps), size):
        part = slice(start, start + size)
        gaps[part] += _row_energies(average[rows[part]] - average[columns[part]])
    return gaps


def _row_energies(matrix: Array) -> Array:
    return np.vecdot(matrix, matrix).real


def _on(pattern: Sparse, values: Array) -> Sparse:
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
