"""The least-squares problems of the read-out weights: one small problem for each row.

Row i of Σ_k Ψ_k X_{k−1} is linear in node i's own weights. Its unknowns are ordered by round,
then by neighbour, and its equations are the columns within reach.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from evdesign._base.checks import as_covariance
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion, map_distinct
from evdesign.fitting.exact import Equations


@dataclass(frozen=True, eq=False)
class Cost:
    """‖(H − H_fit)·colour‖²_F + ridge·‖θ‖² + noise²·Σ_k ‖G_k‖²_F.

    `colour` is a root of the input covariance, or None for white inputs. G_k carries noise on
    the messages x_k to the output.
    """

    ridge: float = 0.0
    noise: float = 0.0
    colour: Array | None = None

    @classmethod
    def of(
        cls, nodes: int, ridge: float = 0.0, noise: float = 0.0, covariance: Any = None
    ) -> "Cost":
        if covariance is None:
            return cls(ridge, noise)
        variances, axes = np.linalg.eigh(as_covariance(covariance, "covariance", nodes))
        if variances[-1] <= 0:
            raise ValueError("covariance is all zero, so every filter has the same error")
        excited = variances > 1e-15 * variances[-1]
        colour = axes[:, excited] * np.sqrt(variances[excited])
        return cls(ridge, noise * np.sqrt(energy(colour) / nodes), colour)

    def coloured(self, matrix: Array) -> Array:
        return matrix if self.colour is None else matrix @ self.colour

    @property
    def scale(self) -> float:
        """The RMS value of the input."""
        return 1.0 if self.colour is None else (energy(self.colour) / len(self.colour)) ** 0.5


class System(NamedTuple):
    """Minimise ‖matrix·θ − right‖² + θᴴ·penalty·θ, subject to the `exact` equations if any.

    `right` has one column for each target. The penalty is a number or a Hermitian matrix.
    """

    matrix: Array
    right: Array
    penalty: float | Array = 0.0
    exact: Equations | None = None

    def on(self, unknowns: slice | Array) -> "System":
        """The problem when the other unknowns are zero."""
        penalty = self.penalty
        if isinstance(penalty, np.ndarray):
            penalty = penalty[unknowns][:, unknowns]
        exact = self.exact and self.exact.on(unknowns)
        return System(self.matrix[:, unknowns], self.right, penalty, exact)

    def with_ridge(self, ridge: float) -> "System":
        unit = np.eye(len(self.penalty)) if isinstance(self.penalty, np.ndarray) else 1.0
        return self._replace(penalty=self.penalty + ridge * unit)

    def cost(self, weights: Array) -> Array:
        """The objective for each target, at weights of shape (unknowns, targets)."""
        error = np.abs(self.matrix @ weights - self.right) ** 2
        return error.sum(0) + (weights.conj() * np.dot(self.penalty, weights)).real.sum(0)


class RowProblems:
    """The problems of some rows, on the part of the graph that they can reach.

    Parameters
    ----------
    diffusion : Diffusion
        Every one of its states is read.
    support : sparse, (rows, nodes)
        Whose states each row weights.
    reach : bool array, (rows, nodes)
        The columns that each row can fill.
    commuting : bool
        Whether the steps commute. Then only the rows of the states that are read get formed.
    """

    def __init__(
        self, diffusion: Diffusion, support: Sparse, reach: Array, cost: Cost, commuting: bool
    ) -> None:
        self._reach, self._cost, self._commuting = reach, cost, commuting
        self._nodes = support.shape[1]
        self._read, places = np.unique(support.indices, return_inverse=True)
        self._heard = np.split(places, support.indptr[1:-1])
        self._states = cost.coloured(self._state_rows(diffusion))
        self._diffusion = diffusion
        self._columns = [np.arange(self._states.shape[2])] * len(reach)
        if cost.colour is None:  # a covariance mixes the columns
            self._columns = list(map(np.flatnonzero, reach))

    def __len__(self) -> int:
        return len(self._heard)

    def matrix(self, row: int) -> Array:
        """The row's matrix, in the column order that LAPACK wants."""
        return self._read_by(row).reshape(len(self._states) * len(self._heard[row]), -1).T

    def right(self, row: int, targets: Array) -> Array:
        """The row's right-hand sides, from coloured targets of shape (targets, rows, nodes)."""
        return targets[:, row, self._columns[row]].T

    def systems(
        self, targets: Array, penalties: Sequence[float | Array], exact: Sequence[Equations] | None
    ) -> Iterator[System]:
        """Yield each row's problem. `targets` are as for `right`."""
        for row, penalty in enumerate(penalties):
            equations = None if exact is None else exact[row]
            yield System(self.matrix(row), self.right(row, targets), penalty, equations)

    def shared_matrix(self) -> Array:
        """The matrix when all rows have the same weights, with their equations in turn."""
        own = [heard[0] for heard in self._heard]
        return self._states[:, own].reshape(len(self._states), -1).T

    def penalties(self, unsent: int = 0) -> list[float | Array]:
        """P in the penalty θᴴPθ of each row. The last `unsent` states carry no noise."""
        if not self._cost.noise:
            return [self._cost.ridge] * len(self)
        count = len(self._states)
        grams = [
            np.eye(count * len(heard), dtype=self._diffusion.dtype) * self._cost.ridge
            for heard in self._heard
        ]
        for sent in range(count - unsent):
            echoes = self._cost.noise * self._state_rows(self._diffusion[sent:])
            for heard, gram, reach in zip(self._heard, grams, self._reach, strict=True):
                echo = echoes[:, heard].compress(reach, axis=2).reshape(-1, reach.sum())
                gram[-len(echo) :, -len(echo) :] += echo.conj() @ echo.T
        return list(grams)

    def _read_by(self, row: int) -> Array:
        """The states that a row reads, as (states, neighbours, columns within reach)."""
        count, _, width = self._states.shape
        places = self._heard[row][:, None] * width + self._columns[row]
        return self._states.reshape(count, -1).take(places, axis=1)

    def _state_rows(self, diffusion: Diffusion) -> Array:
        """The rows that are read of every state X_k, as (states, read, nodes)."""
        rows = np.empty((len(diffusion) + 1, len(self._read), self._nodes), diffusion.dtype)
        if self._commuting:
            for k, state in enumerate(transposed_states(diffusion, self._read, self._nodes)):
                rows[k] = state.T
        else:
            for k, state in enumerate(diffusion.states(np.eye(self._nodes, dtype=rows.dtype))):
                rows[k] = state[self._read]
        if not np.isfinite(rows[-1]).all():
            raise ValueError("the powers of the shift overflow; scale it, or use basis='auto'")
        return rows


def transposed_states(diffusion: Diffusion, rows: Array, nodes: int) -> Iterator[Array]:
    """Yield the transpose of X_k[rows] for steps that commute, without forming the rest."""
    start = np.zeros((nodes, len(rows)), diffusion.dtype)
    start[rows, np.arange(len(rows))] = 1
    matrices = map_distinct(lambda matrix: matrix.T.tocsr(), diffusion.matrices)
    return Diffusion(matrices, diffusion.memory).states(start)


def state_count(family: str, steps: int) -> int:
    """A node can read its own x_K without a further step, but not its neighbours'."""
    return steps + 1 if family in ("fir", "nv") else steps


def read_support(support: Sparse, family: str) -> Sparse:
    """Whose states a node weights: its neighbours' and its own, or only its own."""
    if family in ("fir", "nv"):
        return sparse.eye_array(support.shape[0], dtype=bool, format="csr")
    return support


def by_round(row_weights: list[Array], states: int) -> Array:
    """Join the rows' solutions into (states, entries of the support, targets)."""
    return np.concatenate([each.reshape(states, -1, each.shape[-1]) for each in row_weights], 1)
