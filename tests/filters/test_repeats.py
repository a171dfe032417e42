"""Repeats change the count of rounds, and nothing that a perfect network computes."""

import numpy as np
import pytest

from evdesign import FilterBank, FIRFilter
from tests.deploy.forms import assert_close, random_filter, rebuilt, signals


@pytest.mark.parametrize("form", ["shared-taps", "readout", "everything", "bank"])
def test_repeats_cost_rounds_and_leave_the_output(form):
    plain, x = random_filter(form), signals(9)
    filter = rebuilt(plain, np.array([2, 1, 3]))
    assert (plain.repeats, filter.repeats, filter.order) == ((1, 1, 1), (2, 1, 3), 6)
    assert repr(plain).endswith("order=3)")
    assert repr(filter).endswith("order=6, repeats=(2, 1, 3))")
    assert np.array_equal(filter.apply(x), plain.apply(x))
    assert filter.noise_gain == plain.noise_gain


def test_every_copy_counts_as_a_message():
    ring, one_link = np.roll(np.eye(4), 1, axis=1), np.eye(4, k=3)
    filter = FIRFilter(4, family="cev", diffusion=[ring], readout=[ring, one_link], repeats=[2, 5])
    assert filter.messages == FilterBank([filter, filter]).messages == 2 * 4 + 5 * 1


def test_the_output_changes_with_the_last_copy_of_a_step():
    plain, x = random_filter("everything"), signals(9)
    one, two, three = plain.steps(x)
    expected = [plain.taps[0] * x, one, two, two, two, three]
    assert_close(list(rebuilt(plain, (2, 1, 3)).steps(x)), expected)


@pytest.mark.parametrize(
    ("repeats", "cause"),
    [(2, "one count for each step"), ([1, 2], "3 counts"), ([1, 0, 1], "at least 1"),
     ([1, 1.5, 1], "an integer"), ([1, 2**40, 1], "at most")],
)  # fmt: skip
def test_bad_repeats_are_named(repeats, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        rebuilt(random_filter("readout"), repeats)


def test_the_filters_of_a_bank_share_their_repeats():
    filter = random_filter("readout")
    with pytest.raises(ValueError, match="repeats"):
        FilterBank([rebuilt(filter, (1, 2, 1)), rebuilt(filter, (2, 1, 1))])
