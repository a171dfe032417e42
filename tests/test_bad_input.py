import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import evdesign as ev

PATH = nx.to_numpy_array(nx.path_graph(4))
GOOD = {"shift": PATH, "target": np.eye(4), "family": "cev", "order": 2}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"shift": PATH * np.nan}, "shift must be finite, but contains NaN"),
        ({"shift": sparse.csr_array(np.where(PATH, np.inf, 0))}, "infinite"),
        ({"shift": PATH[:3]}, "shift must be a square matrix"),
        ({"shift": np.zeros((0, 0))}, "empty"),
        ({"shift": "edges.csv"}, "must hold numbers"),
        ({"target": np.full((4, 4), np.nan)}, "target must be finite, but contains NaN"),
        ({"target": np.eye(5)}, "target must be 4 × 4"),
        ({"target": np.ones(4)}, "target must be 4 × 4"),
        ({"target": np.zeros((4, 4))}, "all zero"),
        ({"target": ev.targets.bandpass(7, 8)}, "all zero"),
        ({"target": lambda x: np.log(x)}, "response must be finite"),
        ({"target": lambda x: x[:2]}, "one gain per frequency"),
        ({"target": "lowpass"}, "target must be a matrix"),
        ({"order": 0}, "order of 'cev' must be at least 1"),
        ({"order": 2.5}, "must be an integer"),
        ({"order": 10**9}, "at most 1000"),
        ({"order": None}, "needs an order or a tolerance"),
        ({"family": "iir"}, "unknown family 'iir'"),
        ({"family": "ev-arma"}, "order does not apply"),
        ({"solver": "magic"}, "unknown solver 'magic'"),
        ({"solver": "direct", "penalty": lambda w: w.vector[0]}, "cannot handle constraints"),
        ({"l1": -1}, "l1 must not be negative"),
        ({"ridge": np.nan}, "ridge must be finite"),
        ({"refit": True}, "refit needs l1"),
        ({"delta": 0.5}, "'delta' does not apply to family 'cev'"),
        ({"family": "fir", "noise": 0.1}, "'noise' does not apply"),
        ({"family": "fir", "method": "chebyshev"}, "needs a function of frequency"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"covariance": -np.eye(4)}, "positive semidefinite"),
        ({"covariance": np.tri(4)}, "symmetric"),
        ({"covariance": np.eye(3)}, "must be 4 × 4"),
        ({"executor": 2}, "concurrent.futures.Executor"),
        ({"family": "ev", "norm": "nuclear"}, "unknown norm"),
        ({"family": "ev", "initial": [np.ones((4, 4))]}, "outside the support"),
        ({"family": "ev", "initial": [np.eye(4)] * 3}, "1 to 2 rounds"),
        ({"family": "tev", "initial": [1j * np.eye(4)]}, "complex"),
    ],
)
def test_design_names_the_cause(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ev.design(**GOOD | change)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"orders": []}, "at least one"),
        ({"orders": 3}, "list or range"),
        ({"delta": 0.5}, "does not apply"),
        ({"lasso": 1}, "unknown option 'lasso'"),
        ({"tolerance": 0.1}, "does not apply to a sweep"),
    ],
)
def test_sweep_names_the_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ev.sweep(PATH, np.eye(4), **options)


def test_a_sweep_gives_each_option_to_the_families_that_take_it():
    table = ev.sweep(PATH, np.ones((4, 4)), ["fir", "cev"], [2], l1=0.1)
    assert ["removed_weights" in result.details for result in table] == [False, True]
