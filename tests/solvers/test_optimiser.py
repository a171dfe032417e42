"""The cost and the gradients that `ev` and `tev` descend on."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evdesign as ev
from evdesign._base.progress import Deadline
from evdesign.fitting.rows import Cost
from evdesign.solvers.cascade import Cascade, soft_spectral
from evdesign.solvers.search import Search, Shrunk
from tests.oracles import random_case

TERMS = ["ev", "spectral", "tev", "bank", "memory", "ridge", "covariance", "noise"]


def build(term, seed, is_complex, nodes=6):
    random = np.random.default_rng(seed)

    def draw(*shape):
        values = random.standard_normal((2, *shape))
        return values[0] + 1j * values[1] if is_complex else values[0]

    shift, tapped = ev.Shift(random_case(seed, nodes)[0]), term not in ("ev", "spectral")
    targets = draw(2 if term in ("bank", "noise") else 1, nodes, nodes)
    colour = draw(nodes, 4) if term in ("covariance", "noise") else None
    cost = Cost(0.2 * (term == "ridge"), 0.3 * (term == "noise"), colour)
    memory = draw(4) if term == "memory" else np.zeros(4)
    cascade = Cascade(
        shift.support, cost.coloured(targets), memory, cost,
        tapped=tapped, measure=partial(soft_spectral, 4) if term == "spectral" else None,
    )  # fmt: skip
    point, direction = draw(2, 4, 1 + tapped * len(targets), shift.support.nnz) / nodes**0.5
    return shift, targets, cascade, point, direction


@pytest.mark.parametrize("term", TERMS)
@given(st.integers(0, 1000), st.booleans())
def test_gradients_match_finite_differences(term, seed, is_complex):
    *_, cascade, point, direction = build(term, seed, is_complex)
    objective, step = Shrunk(cascade, 1.0), 1e-6 * direction
    slope = (objective.evaluate(point + step)[0] - objective.evaluate(point - step)[0]) / 2
    gradient = objective.evaluate(point)[1]
    scale = np.linalg.norm(gradient) * np.linalg.norm(step)
    assert 2 * np.vdot(gradient, step).real == pytest.approx(slope, abs=1e-5 * scale)


@pytest.mark.parametrize("nodes", [6, 140])
def test_cost_and_gradient_match_the_dense_formulas(nodes):
    shift, (target,), cascade, point, _ = build("tev", 0, True, nodes)
    phi, psi = (
        [shift.on_support(values).toarray() for values in layer] for layer in point.swapaxes(0, 1)
    )
    states = [np.eye(nodes)]
    for matrix in phi[:-1]:
        states.append(matrix @ states[-1])
    error = sum(map(np.matmul, psi, states)) - target
    cost, gradient = cascade.evaluate(point)
    assert cost == pytest.approx(np.sum(np.abs(error) ** 2))
    expected = (error @ states[2].conj().T)[shift.support.nonzero()]
    assert np.allclose(gradient[2, 1], expected, atol=1e-5 * np.abs(expected).max())


def test_steps_end_with_the_time_but_not_before_the_first():
    late, patient = Search("late", Deadline(0), False), Search("patient", Deadline(None), False)
    assert list(late.steps(range(3))) == [0]
    assert list(patient.steps(range(3))) == [0, 1, 2]
    assert (late.stopped, patient.stopped) == ("time limit", None)


def test_a_search_absorbs_ctrl_c_and_nothing_else():
    with Search("any", Deadline(None), False) as search:
        raise KeyboardInterrupt
    assert search.stopped == "interrupted"
    with pytest.raises(ValueError, match="fault"), search:
        raise ValueError("fault")
