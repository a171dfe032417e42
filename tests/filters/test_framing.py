"""What `apply` does around the recursion: labels, the mean and single precision."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given

from evdesign import ARMAFilter, FilterBank
from evdesign.deploy import simulate
from tests.deploy.forms import (
    any_filter,
    assert_close,
    dense_matrix,
    each_field,
    fragile_filter,
    random_filter,
    rebuilt,
    signals,
)

LABELS = list("abcdefghi")
SHUFFLE = np.random.default_rng(0).permutation(9)
each_kind = pytest.mark.parametrize("form", ["everything", "arma", "bank"])


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@given(any_filter())
def test_about_the_mean_is_the_affine_formula(filter):
    mean, x = 280 + signals(filter.nodes, seed=2), 280 + signals(filter.nodes, 3)
    filter = rebuilt(filter, mean=mean)
    expected = mean[:, None] + dense_matrix(filter) @ (x - mean[:, None])
    assert_close(filter.apply(x, about_mean=True), expected)
    assert_close(filter.apply(x[:, 0], about_mean=True), expected[..., 0])
    assert_close(simulate(filter, x, about_mean=True).output, expected)
    assert_close(filter.apply(x), dense_matrix(filter) @ x)
    single = filter.apply(x.astype(np.float32), about_mean=True)
    assert single.real.dtype == np.float32
    assert_close(single, expected, 1e-5)


@pytest.mark.parametrize("means", [(None, 2), (2, 3)])
def test_each_filter_of_a_bank_works_about_its_own_mean(means):
    members = [
        member.with_facts(mean=seed and signals(9, seed=seed))
        for member, seed in zip(random_filter("bank"), means, strict=True)
    ]
    x = signals(9, 2)
    expected = [member.apply(x, about_mean=member.mean is not None) for member in members]
    assert_close(FilterBank(members).apply(x, about_mean=True), expected)


def test_steps_and_warm_starts_work_about_the_mean():
    mean, x = signals(9, seed=2), signals(9)
    fir, arma = (rebuilt(random_filter(form), mean=mean) for form in ("everything", "arma"))
    assert_close(list(fir.steps(x, about_mean=True)), mean + list(fir.steps(x - mean)))
    first, second = islice(arma.steps(x, about_mean=True), 2)
    assert_close(second, mean + arma.apply(x - mean, 2))
    assert_close(arma.apply(x, 1, initial=first, about_mean=True), second)
    assert_close(list(arma.follow([x, x], about_mean=True)), [first, second])
    assert_close(arma.unrolled(2).apply(x, about_mean=True), second)


@each_kind
def test_a_filter_without_a_mean_says_so(form):
    with pytest.raises(ValueError, match="holds no mean"):
        random_filter(form).apply(signals(9), about_mean=True)


def test_facts_are_checked_and_leave_the_original_alone():
    filter = random_filter("arma")
    assert filter.with_facts(mean=np.ones(9)).with_facts(design_nse=0.5).mean.tolist() == [1] * 9
    assert filter.mean is None
    with pytest.raises(ValueError, match=r"mean must have shape \(9,\)"):
        filter.with_facts(mean=np.ones(8))


@each_field
def test_a_fragile_filter_computes_in_double_but_is_simulated_in_single(field):
    filter, x = fragile_filter(field=field), signals(9, 2).astype(np.float32)
    bank = FilterBank([filter])
    outputs = [filter.apply(x), *filter.steps(x), bank.apply(x)[0], filter.as_operator().H @ x]
    for output in outputs:
        assert output.real.dtype == np.float32
        assert_close(output, x, 1e-6)
    assert np.abs(simulate(filter, x).output - x).max() > 0.1


def test_a_fragile_recursive_filter_computes_in_double():
    # The last node takes a small difference of large terms.
    feedback = np.array([[0, 0, 0], [0, 0, 0], [1e5, -1e5, 0]])
    feedforward = np.array([[1, 0, 0], [1, 1e-5, 0], [0, 0, 0]])
    filter = ARMAFilter(feedback, feedforward, rate=0.0, family="ev-arma")
    x = np.array([1.1, 0.3, 0], np.float32)
    assert filter.apply(x, 2).dtype == np.float32
    assert filter.apply(x, 2)[2] == pytest.approx(-0.3, rel=1e-6)


def test_float32_note_compares_with_the_error_of_the_design():
    assert random_filter("everything").with_facts(design_nse=1e-30).float32_note is None
    assert "beside an NSE of 0.001" in fragile_filter(design_nse=1e-3).float32_note
    assert fragile_filter(design_nse=1e9).float32_note is None
    assert FilterBank([fragile_filter(design_nse=1e9), fragile_filter()]).float32_note


@each_kind
def test_pandas_rows_are_matched_by_label_and_keep_their_order(pd, form):
    filter = rebuilt(random_filter(form, labels=LABELS), mean=signals(9, seed=2))
    x = signals(9, 2)
    frame = pd.DataFrame(x, index=LABELS).iloc[SHUFFLE]
    expected = filter.apply(x, about_mean=True)[..., SHUFFLE, :]
    assert_close(filter.apply(frame, about_mean=True), expected)
    assert_close(filter.apply(frame[0].astype("Float64"), about_mean=True), expected[..., 0])
    run, plain = (simulate(filter, each, loss=0.3) for each in (frame, x))
    assert_close(run.output, plain.output[..., SHUFFLE, :])
    assert_close(run.exact, plain.exact[..., SHUFFLE, :])
    assert_close(filter.apply(frame.reset_index(drop=True)), filter.apply(x[SHUFFLE]))


def test_steps_and_warm_starts_follow_the_labels(pd):
    fir, arma = (random_filter(form, labels=LABELS) for form in ("everything", "arma"))
    x = signals(9)
    series = pd.Series(x, LABELS).iloc[SHUFFLE]
    assert_close(list(fir.steps(series)), np.array(list(fir.steps(x)))[:, SHUFFLE])
    second = arma.apply(x, 2)
    assert_close(arma.apply(series, 1, initial=arma.apply(series, 1)), second[SHUFFLE])
    labelled = pd.Series(arma.apply(x, 1), LABELS)[::-1]
    assert_close(arma.apply(series, 1, initial=labelled), second[SHUFFLE])
    assert_close(list(arma.follow([series, series.sort_index()]))[1], second)


def test_odd_labels_and_missing_values_are_named(pd):
    filter, series = random_filter("readout", labels=LABELS), pd.Series(signals(9), LABELS)
    with pytest.raises(ValueError, match="zz"):
        filter.apply(series.rename({"c": "zz"}))
    with pytest.raises(ValueError, match=r"missing values.*\[c\]"):
        filter.apply(series.astype("Float64").mask(series.index == "c"))
    with pytest.warns(UserWarning, match="by position"):
        assert_close(filter.apply(series.rename(str.upper)), filter.apply(series.to_numpy()))


def test_float32_error_of_a_slow_recursion_is_that_of_the_nodes():
    rate = 0.9995
    filter = ARMAFilter(rate * np.eye(4), (1 - rate) * np.eye(4), rate=rate, family="arma")
    x = signals(4, 8).astype(np.float32)
    y = simulate(filter, x, iterations=25_000).output
    assert 0.1 < filter.float32_error / (np.sum((y - x) ** 2) / np.sum(x**2)) < 10
