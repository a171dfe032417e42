from itertools import islice

import numpy as np
import pytest
from scipy import linalg, sparse

import evdesign as ev
from tests.arma_cases import limit, nse, random_matrix


def recursion(rate=0.6, is_complex=False):
    feedback = random_matrix(6, is_complex)
    return make(
        feedback * rate / np.linalg.norm(feedback, 2), rate, random_matrix(6, is_complex, 1)
    )


def make(feedback, rate, feedforward=None):
    feedforward = np.eye(len(feedback)) if feedforward is None else feedforward
    return ev.ARMAFilter(feedback, feedforward, rate=rate, family="ev-arma")


X = random_matrix(6, False, 2)[:, :3]


@pytest.mark.parametrize("is_complex", [False, True])
def test_every_way_of_running_agrees_with_the_dense_formula(is_complex):
    fitted = recursion(is_complex=is_complex)
    after_five = (np.eye(6) - np.linalg.matrix_power(fitted.feedback.toarray(), 5)) @ limit(fitted)
    assert nse(fitted.apply(X), limit(fitted) @ X) < 1e-29
    assert nse(fitted.to_dense(), limit(fitted)) < 1e-29
    assert nse(fitted.as_operator().H @ X, limit(fitted).conj().T @ X) < 1e-29
    for output in (
        fitted.apply(X, 5),
        list(islice(fitted.steps(X), 5))[-1],
        fitted.unrolled(5).apply(X),
    ):
        assert nse(output, after_five @ X) < 1e-29
    assert fitted.apply(X[:, 0]).shape == (6,)
    assert fitted.messages(5) == fitted.unrolled(5).messages == 30


def test_no_iterations_send_nothing_and_give_the_start():
    assert recursion().messages(0) == 0
    assert not recursion().apply(X, 0).any()
    assert np.array_equal(recursion().apply(X, 0, tolerance=1e-3, initial=X), X)


@pytest.mark.parametrize("rate", [0.1, 0.9, 0.999999])
def test_a_tolerance_is_met(rate):
    fitted = make(np.diag(np.linspace(-rate, rate, 6)), rate)
    wanted = limit(fitted) @ X
    errors = np.sum((fitted.apply(X, tolerance=1e-6) - wanted) ** 2, axis=0)
    assert np.all(errors <= 1e-6 * np.sum(wanted**2, axis=0))


def test_a_tolerance_saves_iterations_and_a_count_caps_them():
    fitted = recursion()
    assert nse(fitted.apply(X, tolerance=1e-4), limit(fitted) @ X) > 1e-12
    assert np.array_equal(fitted.apply(X, 2, tolerance=1e-20), fitted.apply(X, 2))


def test_the_count_for_a_tolerance_is_the_least_that_the_rate_allows():
    fitted = make(0.5 * np.eye(6), 0.5)
    count = fitted.iterations_for(1e-8)
    assert nse(fitted.apply(X, count), 2 * X) <= 1e-8 < nse(fitted.apply(X, count - 1), 2 * X)


def test_a_warm_start_goes_on_where_the_last_run_ended():
    fitted = recursion()
    start = fitted.apply(X, 3)
    kept = start.copy()
    assert np.array_equal(fitted.apply(X, 4, initial=start), fitted.apply(X, 7))
    assert np.array_equal(start, kept)


def test_tiny_steps_of_a_slow_filter_do_not_pass_for_convergence():
    fitted = make(0.9999999 * np.eye(6), 0.9999999, 1e-7 * np.eye(6))
    signals = X.astype(np.float32)
    output = fitted.apply(signals, initial=signals / 2)
    assert output.dtype == np.float32
    assert nse(output, X) < 1e-12


def test_a_changing_input_is_followed():
    fitted, expected = recursion(), np.ones(6)
    for x, output in zip(X.T, fitted.follow(X.T, initial=np.ones(6)), strict=True):
        expected = fitted.feedback @ expected + fitted.feedforward @ x
        assert np.allclose(output, expected, rtol=1e-13, atol=0)


@pytest.mark.parametrize("rate", [0.0, 0.3])
def test_an_error_that_grows_before_it_falls_is_waited_for(rate):
    fitted = make(rate * np.eye(6) + 3 * np.eye(6, k=-1), rate)
    wanted = limit(fitted) @ X
    assert nse(fitted.apply(X), wanted) < 1e-28
    assert nse(fitted.apply(X, tolerance=1e-8), wanted) <= 1e-8
    assert nse(fitted.apply(X, fitted.iterations_for(1e-8)), wanted) <= 1e-8


def test_the_noise_gain_solves_the_lyapunov_equation():
    fitted = recursion(0.95, is_complex=True)
    feedback = fitted.feedback.toarray()
    echoes = linalg.solve_discrete_lyapunov(feedback, feedback @ feedback.conj().T)
    expected = (np.linalg.norm(limit(fitted)) ** 2 + np.trace(echoes).real) / 6
    assert fitted.noise_gain == pytest.approx(expected)


def test_the_noise_gain_of_a_large_filter():
    identity = sparse.eye_array(2000)
    fitted = ev.ARMAFilter(identity / 2, identity, rate=0.5, family="arma")
    assert fitted.noise_gain == pytest.approx(4 + 1 / 3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="diverge"):
        make(np.eye(6), 1.0)
    with pytest.raises(ValueError, match="iterations must be at least 0"):
        recursion().apply(X, -1)
    with pytest.raises(ValueError, match="tolerance must be positive"):
        recursion().apply(X, tolerance=0)
    with pytest.raises(ValueError, match="initial must have shape"):
        recursion().apply(X, initial=X[:, 0])
