"""A family driven over several orders."""

import cvxpy as cp
import numpy as np
import pytest

import evdesign as ev

GRAPH, LOWPASS, ONES = ev.generators.sensor(12, 3), ev.targets.lowpass(0.3), np.ones(12)


def hard_to_meet(w):
    """Weights of at most 0.1, four to a node and round, need three rounds to add up to 1."""
    return [cp.abs(w.vector) <= 0.1, w.apply(ONES) == ONES]


def test_a_sweep_goes_on_past_infeasible_orders():
    table = ev.sweep(GRAPH, LOWPASS, ["cev"], range(1, 5), constraints=hard_to_meet)
    assert (table.infeasible, table.orders) == ((("cev", 1), ("cev", 2)), (3, 4))
    assert repr(table).count("infeasible") == 2
    with pytest.raises(ev.InfeasibleError):
        ev.sweep(GRAPH, LOWPASS, ["cev"], [1, 2], constraints=hard_to_meet)


def test_a_search_goes_on_past_infeasible_orders():
    assert ev.design(GRAPH, LOWPASS, tolerance=0.9, constraints=hard_to_meet).order == 3
    with pytest.raises(ev.InfeasibleError, match="infeasible up to order 2"):
        ev.design(GRAPH, LOWPASS, order=2, tolerance=0.9, constraints=hard_to_meet)


def interrupt_at_order_3(w):
    if len(w.matrices) == 3:
        raise KeyboardInterrupt
    return []


def test_ctrl_c_keeps_the_orders_that_are_done():
    with pytest.raises(ev.Interrupted) as caught:
        ev.sweep(GRAPH, LOWPASS, ["cev"], range(1, 5), constraints=interrupt_at_order_3)
    assert [result.order for result in caught.value.results] == [1, 2]
    with pytest.raises(KeyboardInterrupt) as bare:
        ev.sweep(GRAPH, LOWPASS, ["cev"], [3], constraints=interrupt_at_order_3)
    assert not isinstance(bare.value, ev.Interrupted)
