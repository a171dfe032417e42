"""The ``sieva`` filter, whose gain is Bα₀ / (1 − Bα₁). Here `feedback` is α₁."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from evdesign._base.types import Array, Sparse
from evdesign.filters import ARMAFilter
from evdesign.filters.base import energy
from evdesign.fitting.invariant_space import ModalGoal
from evdesign.fitting.scoring import Draft
from evdesign.solvers.ball import quickest_equivalent, shrinkage, spectral_norm
from evdesign.solvers.siev import least_squares

BoundedSolve = Callable[[Array, Array], Array]
"""Given A and b, return the α that minimises ‖Aα − b‖ subject to ‖Bα‖_∞ ≤ δ."""

_MOST_STEPS = 60
_SETTLED = 1e-6


class RationalFit:
    """Prony's residual and the true error, both with α₀ eliminated."""

    def __init__(self, modal: ModalGoal, delta: float) -> None:
        self.modal, self.space, self.delta = modal, modal.space, delta
        self.basis = modal.space.basis
        self.identity = modal.space.identity.astype(modal.goal.dtype)
        # The residual is ‖columns · (α of I − α₁)‖.
        self.columns = self._beside(self.basis, modal.wanted[:, None] * self.basis)

    def exact_systems(self) -> Array:
        """A basis of the α of I − Φ₁ that leave no residual."""
        _, values, rows = np.linalg.svd(self.columns, full_matrices=False)
        return rows[values <= 1e-12 * np.abs(self.modal.wanted).max()].conj().T

    def rate(self, feedback: Array) -> float:
        return float(np.abs(self.basis @ feedback).max())

    def bounded(self, feedback: Array) -> Array:
        return feedback * shrinkage(self.rate(feedback), self.delta)

    def refinements(self, feedback: Array, solve: BoundedSolve) -> Iterator[Array]:
        """Yield the best α₁ after each step of descents from Prony's fit and from plain starts."""
        yield feedback
        starts = [self._quickest(feedback), np.zeros_like(feedback)]
        if self.space.polynomials == 2:
            tilt = np.eye(1, len(feedback), 1, feedback.dtype)[0]
            starts += [sign * self.delta / 2 / self.rate(tilt) * tilt for sign in (1, -1)]
        least = self._refit(feedback)[0]
        for start in starts if self.delta > 0 else ():
            for found, error in self._descend(start, solve):
                if error < (1 - _SETTLED) * least:
                    feedback, least = self._quickest(found), error
                yield feedback

    def nse(self, feedback: Array) -> float:
        """The NSE with α₀ refitted."""
        return self.modal.floor + self._refit(feedback)[0]

    def prony_feedforward(self, feedback: Array) -> Array:
        """The α₀ of least residual."""
        modified = self.modal.equations(self.modal.wanted * (1 - self.basis @ feedback))
        return least_squares(self.modal.equations(self.basis), modified)

    def draft(self, prony: Array, refined: Array | None, solver: str, status: str) -> Draft:
        """Prony's filter, or the refined one, with the α₀ that suits it."""
        feedback = self.bounded(prony if refined is None else refined)
        # The bound must hold for the stored matrix, not only for its model.
        feedback = feedback * shrinkage(self._stored(feedback)[1], self.delta)
        feedforward = (
            self.prony_feedforward(feedback) if refined is None else self._refit(feedback)[1]
        )
        residual = energy(self.columns @ (self.identity - prony)) ** 0.5
        return self.given(feedback, feedforward, residual, solver, status)

    def given(
        self, feedback: Array, feedforward: Array, residual: float, solver: str, status: str
    ) -> Draft:
        """The filter of these coefficients, as they are."""
        space, shift = self.space, self.space.shift
        matrix, rate, norm = self._stored(feedback)
        fitted = ARMAFilter(
            matrix,
            shift.on_support(space.entries(feedforward)),
            rate=rate,
            family="sieva",
            labels=shift.labels,
        )
        note = (
            f"‖Φ₁‖₂ is {norm:.3g}, as the modes are not orthogonal: the rate holds in the long run"
        )
        return Draft(
            fitted,
            space.in_gains(np.array([feedback, feedforward])),
            solver,
            status,
            notes=(note,) if norm > rate else (),
            details={"prony_residual": residual, "dimension": space.dimension},
            modal_response=self.basis @ feedforward / (1 - self.basis @ feedback),
        )

    def _stored(self, feedback: Array) -> tuple[Sparse, float, float]:
        """Φ₁, its rate and its norm."""
        shift = self.space.shift
        matrix = shift.on_support(self.space.entries(feedback))
        rate = norm = spectral_norm(matrix)
        if not shift.spectrum.unitary and norm > self.delta:
            rate = float(np.abs(linalg.eigvals(matrix.toarray())).max())
        return matrix, rate, norm

    def _beside(self, spanned: Array, gains: Array) -> Array:
        """The equations of `gains`, less what the columns of `spanned` can make up for."""
        span, columns = np.linalg.qr(self.modal.equations(spanned))[0], self.modal.equations(gains)
        return columns - span @ (span.conj().T @ columns)

    def _refit(self, feedback: Array) -> tuple[float, Array]:
        """Shanks's step: the error with the best α₀, and that α₀."""
        modal, shapes = self.modal, self.basis / (1 - self.basis @ feedback)[:, None]
        feedforward = least_squares(modal.equations(shapes), modal.equations(modal.wanted))
        return modal.error(shapes @ feedforward), feedforward

    def _descend(self, feedback: Array, solve: BoundedSolve) -> Iterator[tuple[Array, float]]:
        """Damped Gauss-Newton. Each step is a problem of the same form as Prony's."""
        (error, feedforward), damping = self._refit(feedback), 1e-2
        for _ in range(_MOST_STEPS):
            yield feedback, error
            shapes = self.basis / (1 - self.basis @ feedback)[:, None]
            response = shapes @ feedforward
            slope = self._beside(shapes, response[:, None] * shapes)
            if damping > 1e3 or not slope.any():
                break
            columns = np.vstack([slope, damping * np.linalg.norm(slope) * np.eye(len(feedback))])
            miss = np.r_[self.modal.equations(self.modal.wanted - response), 0 * feedback]
            trial = feedback + least_squares(columns, miss)
            if self.rate(trial) > self.delta:
                trial = solve(columns, miss + columns @ feedback)
            trial = self.bounded(trial)
            earlier, refitted = error, self._refit(trial)
            if refitted[0] < error:
                feedback, (error, feedforward), damping = trial, refitted, damping / 3
            else:
                damping *= 4
            if abs(earlier - refitted[0]) <= _SETTLED * error:
                break
        yield feedback, error

    def _quickest(self, feedback: Array) -> Array:
        return quickest_equivalent(self.identity, feedback, self.rate)
