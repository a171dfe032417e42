"""`evdesign apply` warns when signals come out far worse than the NSE suggests, and only then."""

import numpy as np
import pytest

from evdesign import FilterBank, FIRFilter
from evdesign.cli import main
from tests.deploy.forms import assert_close, signals

NODES = 12
TARGET = (np.eye(NODES) + np.roll(np.eye(NODES), 1, axis=1)) / 2
ERROR = 0.01 * signals(NODES, NODES, seed=2)
NOISE = signals(NODES, 40)
MEAN = 280 + signals(NODES, seed=3)


def fitted(error, **facts):
    nse = float(np.sum(error**2) / np.sum(TARGET**2))
    filter = FIRFilter(NODES, family="cev", readout=[TARGET + error])
    return filter.with_facts(constant_target=np.ones(NODES), design_nse=nse, **facts)


PLAIN, WIENER = fitted(ERROR), fitted(ERROR, mean=MEAN)
EXACT_ON_CONSTANTS = fitted(ERROR - ERROR.mean(axis=1, keepdims=True))


@pytest.fixture
def apply(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(filter, x, *flags, status=0):
        filter.save("filter.npz")
        np.save("x.npy", x)
        assert main(["apply", "filter.npz", "x.npy", "-o", "y.npy", *flags]) == status
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("filter", [PLAIN, FilterBank([EXACT_ON_CONSTANTS, PLAIN])])
@pytest.mark.parametrize("unit", [1, -1e-9])
def test_an_offset_that_matters_is_named_with_its_size_and_cure(apply, filter, unit):
    x = unit * (280 + NOISE)
    harm = abs(x.mean()) * np.sqrt(np.mean(ERROR.sum(axis=1) ** 2))
    warning = apply(filter, x)
    assert f"an error of {harm:.3g} " in warning
    assert "--exact-on constant" in warning


@pytest.mark.parametrize(
    ("filter", "x", "flags"),
    [
        (PLAIN, NOISE, []),
        (PLAIN, NOISE[:, 0], []),
        (PLAIN, 1 + NOISE, []),
        (PLAIN, 0 * NOISE, []),
        (PLAIN, 280 + NOISE, ["--centre"]),
        (EXACT_ON_CONSTANTS, 280 + NOISE, []),
        (EXACT_ON_CONSTANTS, np.full(NODES, 280.0), []),
        (fitted(1e-6 * ERROR), 280 + NOISE, []),
        (FIRFilter(NODES, family="cev", readout=[TARGET + ERROR]), 280 + NOISE, []),
        (WIENER, 280 + NOISE, ["--centre"]),
        (WIENER, NOISE - NOISE.mean(axis=1, keepdims=True), []),
        (fitted(ERROR, mean=signals(NODES, 400).mean(axis=1)), NOISE[:, 0], []),
    ],
)
def test_no_false_alarm(apply, filter, x, flags):
    assert apply(filter, x, *flags) == ""


def test_one_reading_is_filtered_about_the_stored_mean(apply):
    x = MEAN + NOISE[:, 0]
    assert "--about-mean" in apply(WIENER, x)
    assert_close(np.load("y.npy"), (TARGET + ERROR) @ x)
    assert apply(WIENER, x, "--about-mean") == ""
    assert_close(np.load("y.npy"), MEAN + (TARGET + ERROR) @ NOISE[:, 0])


def test_refusals(apply):
    assert "holds no mean" in apply(PLAIN, NOISE, "--about-mean", status=2)
    assert "--about-mean" in apply(WIENER, MEAN, "--centre", status=2)
    assert "would overwrite the signals" in apply(PLAIN, NOISE, "-o", "x.npy", status=2)
