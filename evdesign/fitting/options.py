"""The options of a design, checked once."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from evdesign._base.checks import as_integer, as_nonnegative, as_positive, check_choice


@dataclass(frozen=True, eq=False)
class Options:
    """Everything that `evdesign.design` takes after the order, with its defaults."""

    solver: str = "auto"
    tolerance: float | None = None
    progress: bool | None = None
    l1: float = 0.0
    ridge: float = 0.0
    refit: bool = False
    noise: float = 0.0
    covariance: Any = None
    constraints: Callable[[Any], Any] | None = None
    penalty: Callable[[Any], Any] | None = None
    basis: str = "auto"
    method: str = "least-squares"
    norm: str = "frobenius"
    initial: Any = None
    delta: float | None = None
    refine: bool = True
    seed: int = 0
    time_limit: float | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str):
            raise TypeError(f"solver must be a name, got {self.solver!r}")
        for name in ("l1", "ridge", "noise"):
            as_nonnegative(getattr(self, name), name)
        for name in ("tolerance", "time_limit"):
            if getattr(self, name) is not None:
                as_positive(getattr(self, name), name)
        if self.delta is not None and as_nonnegative(self.delta, "delta") >= 1:
            raise ValueError(f"delta must be below 1 for a stable filter, got {self.delta}")
        for name in ("refit", "refine"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        for name in ("constraints", "penalty"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function that takes the weights")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(f"executor must be a concurrent.futures.Executor, got {self.executor}")
        as_integer(self.seed, "seed")
        check_choice(self.basis, "basis", ("auto", "power"))
        check_choice(self.method, "method", ("least-squares", "chebyshev"))
        norm = {"fro": "frobenius", "2": "spectral"}.get(str(self.norm), self.norm)
        check_choice(norm, "norm", ("frobenius", "spectral"))
        object.__setattr__(self, "norm", norm)

    @property
    def needs_cone_solver(self) -> bool:
        """Whether a term takes the problem beyond linear least squares."""
        return self.l1 > 0 or self.constraints is not None or self.penalty is not None


OPTION_NAMES = tuple(option.name for option in fields(Options))
