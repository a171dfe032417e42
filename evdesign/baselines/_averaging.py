"""Xiao and Boyd's fastest distributed linear averaging."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from evdesign._base.checks import as_integer
from evdesign._base.types import Array, Sparse
from evdesign.baselines._network import two_way_links
from evdesign.errors import SolverError

MOST_NODES, MOST_EDGES = 1000, 4000

_GAP = 1e-6
_GROWTH = 8
_MOST_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class Averaging:
    """The iteration x ← Wx, in which each node sends one number a round.

    Attributes
    ----------
    weights : scipy.sparse.csr_array
        W: symmetric, with rows that sum to 1. Some weights may be negative.
    """

    weights: Sparse
    _gains: Array

    @property
    def factor(self) -> float:
        """‖W − 11ᵀ/N‖₂: each round shrinks the distance from the mean by at least this."""
        return float(np.abs(self._gains).max())

    def nse(self, rounds: int) -> float:
        """The NSE of W^rounds against the consensus target."""
        return float(np.sum(self._gains ** (2 * as_integer(rounds, "rounds", 1))))


def fastest_averaging(shift: Any) -> Averaging:
    """The symmetric weights of least ‖W − 11ᵀ/N‖₂, to within 1e-6.

    Only the links of `shift` matter. They must form a connected, undirected graph of at most
    1000 nodes and 4000 edges.

    Examples
    --------
    >>> import networkx as nx
    >>> round(fastest_averaging(nx.path_graph(10)).factor, 4)  # cos(π/10)
    0.9511
    """
    links = sparse.triu(two_way_links(shift, "fastest averaging"), format="coo")
    nodes, edges = links.shape[0], links.nnz
    if nodes > MOST_NODES or edges > MOST_EDGES:
        raise ValueError(
            f"fastest averaging is limited to {MOST_NODES} nodes and {MOST_EDGES} edges; "
            f"this graph has {nodes} and {edges}"
        )
    identity = sparse.eye_array(nodes, format="csr")
    incidence = identity[links.row] - identity[links.col]
    weights = sparse.csr_array(identity - _laplacian(incidence, _optimal_edge_weights(incidence)))
    return Averaging(weights, linalg.eigvalsh(weights.toarray() - 1 / nodes))


def _laplacian(incidence: Sparse, edge_weights: Array) -> Sparse:
    return incidence.T @ sparse.diags_array(edge_weights) @ incidence


def _optimal_edge_weights(incidence: Sparse) -> Array:
    """Minimise s subject to −sI ≼ I − L(w) − 11ᵀ/N ≼ sI, by a barrier method.

    Each edge enters with rank one, so a Newton system has one unknown for each edge. A general
    interior-point solver would need memory of order N⁴.
    """
    edges, nodes = incidence.shape
    point = np.append(np.zeros(edges), 2.0)  # (w, s), strictly feasible
    sharpness = float(nodes)
    while True:
        point = _centre(incidence, point, sharpness)
        if 2 * nodes / sharpness < _GAP:  # the duality gap on the central path
            return point[:-1]
        sharpness *= _GROWTH


def _centre(incidence: Sparse, point: Array, sharpness: float) -> Array:
    """Minimise sharpness·s − Σ± log det(sI ± (W − 11ᵀ/N)) by Newton's method."""
    edges, nodes = incidence.shape
    identity = np.eye(nodes)
    for _ in range(_MOST_NEWTON_STEPS):
        residual = identity - 1 / nodes - _laplacian(incidence, point[:-1])
        slacks = {sign: point[-1] * identity - sign * residual for sign in (1, -1)}
        gradient = np.append(np.zeros(edges), sharpness)
        hessian = np.zeros((edges + 1, edges + 1))
        for sign, slack in slacks.items():
            # Products of one factor with itself stay semidefinite, however thin the slack.
            root = linalg.solve_triangular(linalg.cholesky(slack), identity)
            across = incidence @ root
            inverse, half, gram = root @ root.T, across @ root.T, across @ across.T
            gradient -= np.append(sign * gram.diagonal(), inverse.trace())
            hessian[:-1, :-1] += gram**2
            hessian[-1] += np.append(sign * np.sum(half**2, axis=1), np.sum(inverse**2))
        # Where many weights are optimal, the Hessian is singular up to rounding.
        hessian[np.diag_indices(edges + 1)] *= 1 + 1e-12
        step = -linalg.cho_solve(linalg.cho_factor(hessian, lower=True), gradient)
        decrement = -gradient @ step
        if decrement < 0.1:
            return point
        change = _laplacian(incidence, step[:-1])
        rates = np.concatenate([
            linalg.eigvalsh(step[-1] * identity + sign * change, slack)
            for sign, slack in slacks.items()
        ])  # fmt: skip
        # Along the step the barrier is a sum of logarithms, so many lengths are cheap to try.
        lengths = np.geomspace(1e-3, 1, 100) * 0.99 / max(-rates.min(), 0.25)
        costs = sharpness * step[-1] * lengths - np.log1p(np.outer(lengths, rates)).sum(axis=1)
        point = point + lengths[costs.argmin()] * step
    raise SolverError(f"fastest averaging did not converge in {_MOST_NEWTON_STEPS} Newton steps")
