"""The functions behind the ready-made responses. They are values, so they pickle and compare."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from evdesign._base.types import Array


class Analytic(ABC):
    """A function that extends to every square matrix, with or without eigenvectors."""

    @abstractmethod
    def __call__(self, frequencies: Array) -> Array: ...

    @abstractmethod
    def of_matrix(self, matrix: Array) -> Array: ...


@dataclass(frozen=True)
class Heat(Analytic):
    tau: float

    def __call__(self, frequencies: Array) -> Array:
        return np.exp(-self.tau * frequencies)

    def of_matrix(self, matrix: Array) -> Array:
        return linalg.expm(-self.tau * matrix)


@dataclass(frozen=True)
class Exponential(Analytic):
    gamma: float
    mu: float

    def __call__(self, frequencies: Array) -> Array:
        return np.exp(-self.gamma * (frequencies - self.mu) ** 2)

    def of_matrix(self, matrix: Array) -> Array:
        centred = matrix - self.mu * np.eye(len(matrix))
        return linalg.expm(-self.gamma * centred @ centred)


@dataclass(frozen=True)
class Tikhonov(Analytic):
    mu: float

    def __call__(self, frequencies: Array) -> Array:
        return 1 / (1 + self.mu * frequencies)

    def of_matrix(self, matrix: Array) -> Array:
        try:
            return np.linalg.inv(np.eye(len(matrix)) + self.mu * matrix)
        except np.linalg.LinAlgError:
            raise ValueError(f"the target does not exist: I + {self.mu:g}·S is singular") from None


@dataclass(frozen=True)
class Band:
    """True from `low` to `high`, for frequencies known to `precision` times the largest."""

    low: float
    high: float
    precision: float = 0.0

    def __call__(self, frequencies: Array) -> Array:
        position = _on_the_line(frequencies)
        slack = max(self.precision, 1e-10) * np.abs(position).max(initial=0)
        return (position >= self.low - slack) & (position <= self.high + slack)


@dataclass(frozen=True, eq=False)
class Table:
    points: Array
    gains: Array

    def __call__(self, frequencies: Array) -> Array:
        return np.interp(_on_the_line(frequencies), self.points, self.gains)


def _on_the_line(frequencies: Array) -> Array:
    return np.abs(frequencies) if np.iscomplexobj(frequencies) else frequencies
