"""The error of some columns of a ``tev`` filter, and its gradient, on the nodes that they reach.

A patch is a compact block of columns with the nodes downstream of it. A bundle lays a few patches
side by side as one graph, and sorts its nodes by their hops from the columns. Round k then needs
only the first nodes, and the first links.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.topology.patches import Patches, compact_blocks

_COLUMNS, _PATCHES = 64, 4


@dataclass(frozen=True, eq=False)
class Bundle:
    """Some columns of the error. A bundle holds all that it needs, so any machine can take it.

    Attributes
    ----------
    entries : ndarray
        The entries of the support that it uses.
    links : sparse
        A row for each sender and a column for each hearer. Its values index `entries`.
    reached : ndarray, (rounds + 1,)
        How many nodes the inputs have reached after each round.
    inputs : ndarray, (reached[0], columns)
    wanted : ndarray, (targets, reached[-1], columns)
    """

    entries: Array
    links: Sparse
    reached: Array
    inputs: Array
    wanted: Array


class Job(NamedTuple):
    """A bundle, its weights as (rounds, 1 + targets, entries), and the memory terms."""

    bundle: Bundle
    weights: Array
    memory: Array


def bundles(support: Sparse, targets: Sequence[Sparse], order: int) -> Iterator[Bundle]:
    """Cover all columns of the `targets`, which have no entry beyond `order` hops."""
    downstream, columns = Patches(_numbered(support)), [each.T.tocsr() for each in targets]
    blocks = list(compact_blocks(support, _COLUMNS))
    for first in range(0, len(blocks), _PATCHES):
        links, hops, wanted, inputs = [], [], [], []
        for block in blocks[first : first + _PATCHES]:
            nodes, distances = downstream.around(block, order)
            links.append(downstream.cut(nodes))
            hops.append(distances)
            entries = np.array([each[block][:, nodes].toarray().T for each in columns])
            wanted.append(np.pad(entries, [(0, 0), (0, 0), (0, _COLUMNS - len(block))]))
            inputs.append(np.eye(len(block), _COLUMNS))
        by_hops = np.argsort(np.concatenate(hops), kind="stable")
        reached = np.searchsorted(np.concatenate(hops)[by_hops], np.arange(order + 1), "right")
        joined = sparse.block_diag(links, format="csr")[by_hops[: reached[-2]]][:, by_hops]
        yield _bundle(joined, reached, np.vstack(inputs), np.hstack(wanted)[:, by_hops])


def whole_graph(support: Sparse, inputs: Array, wanted: Array, order: int) -> Bundle:
    """The bundle for a few signals that are not confined to any patch."""
    return _bundle(_numbered(support), np.full(order + 1, len(inputs)), inputs, wanted)


def _numbered(support: Sparse) -> Sparse:
    """The transposed support, with its entries counted from 1 so that none is dropped as zero."""
    numbers = np.arange(1, support.nnz + 1)
    return sparse.csr_array((numbers, support.indices, support.indptr), support.shape).T.tocsr()


def _bundle(numbered: Sparse, reached: Array, inputs: Array, wanted: Array) -> Bundle:
    entries, places = np.unique(numbered.data - 1, return_inverse=True)
    arrays = (each.astype(np.int32) for each in (places, numbered.indices, numbered.indptr))
    links = sparse.csr_array(tuple(arrays), numbered.shape)
    return Bundle(entries, links, reached, inputs, wanted)


def error_and_gradient(job: Job) -> tuple[Array, Array]:
    """Each target's squared error, and the derivative of their sum by each weight's conjugate."""
    (bundle, weights, memory), links, reached = job, job.bundle.links, job.bundle.reached
    rounds = len(weights)
    matrices = [
        [_first_links(links, reached[k : k + 2], layer) for layer in weights[k]]
        for k in range(rounds)
    ]
    with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such a step
        states, errors = [bundle.inputs], -bundle.wanted
        for k, (phi, *readouts) in enumerate(matrices):
            for error, psi in zip(errors, readouts, strict=True):
                error[: reached[k + 1]] += psi.T @ states[k]
            if k + 1 < rounds:
                states.append(phi.T @ states[k])
                if k and memory[k]:
                    states[-1][: reached[k - 1]] += memory[k] * states[k - 1]

        # An unpickled dtype, unlike its scalar type, would put np.add.at on its slow path.
        gradient = np.zeros(weights.shape, weights.dtype.type)
        costates: dict[int, Any] = {}
        for k in reversed(range(rounds)):
            causes = dict(enumerate(errors[:, : reached[k + 1]], 1))
            if k + 1 < rounds:
                causes[0] = costates[k + 1]
            pattern = matrices[k][0]
            sent = states[k].conj().repeat(np.diff(pattern.indptr), axis=0)
            for layer, cause in causes.items():
                slopes = np.einsum("ec,ec->e", cause.take(pattern.indices, axis=0), sent)
                np.add.at(gradient[k, layer], links.data[: len(sent)], slopes)
            if k:
                costates[k] = sum(
                    matrices[k][layer].conj(copy=False) @ cause for layer, cause in causes.items()
                )
                if k + 2 < rounds and memory[k + 1]:
                    costates[k] += memory[k + 1].conj() * costates[k + 2][: reached[k]]
        return np.array(list(map(energy, errors))), gradient


def _first_links(links: Sparse, shape: Array, weights: Array) -> Sparse:
    """The transposed weight matrix among the nodes that one round involves."""
    starts = links.indptr[: shape[0] + 1]
    used = slice(starts[-1])
    return sparse.csr_array((weights[links.data[used]], links.indices[used], starts), tuple(shape))
