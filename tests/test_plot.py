"""The plots hold the right numbers, in the right colours."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from scipy import sparse

import evdesign as ev
from evdesign.families import FAMILIES

GRAPH = ev.generators.sensor(16, 4, seed=0)
SHIFT = ev.Shift.from_adjacency(GRAPH)
HEAT = ev.targets.heat(5)
BEAMS = ev.targets.beamformer(GRAPH.positions, 0.5)


@pytest.fixture
def ax():
    """Axes that must still render when the test has drawn on them."""
    figure = Figure(figsize=(4, 3), dpi=30)
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def cev():
    return ev.design(SHIFT, HEAT, "cev", 2)


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def with_weights(result, values):
    matrix = sparse.csr_array(SHIFT.support, dtype=float, copy=True)
    matrix.data = values
    return replace(result, filter=ev.FIRFilter(16, family="cev", readout=[matrix]), order=1)


def test_every_family_has_a_colour_of_its_own():
    assert ev.plot.COLOURS.keys() == FAMILIES.keys()
    assert len(set(ev.plot.COLOURS.values())) == len(FAMILIES)


def test_nse_draws_each_family_at_its_own_orders(ax):
    table = ev.Sweep([*ev.sweep(SHIFT, HEAT, "fir", [1, 2, 8]), *ev.sweep(SHIFT, HEAT, "nv", [2])])
    drawn = lines(ev.plot.nse(table, ax))
    for family in ("fir", "nv"):
        assert drawn[family].get_xydata().tolist() == [[r.order, r.nse] for r in table[family]]
        assert drawn[family].get_color() == ev.plot.COLOURS[family]
    *bounds, vanished = drawn["locality bound"].get_ydata()
    assert bounds == list(table.bounds[:2])
    assert 0 < vanished < ax.get_ylim()[0] < table["fir", 8].nse
    assert (ax.get_yscale(), ax.get_xlabel(), ax.get_ylabel()) == ("log", "order (rounds)", "NSE")


def test_an_exact_design_stays_on_the_logarithmic_axis(ax, cev):
    ev.plot.nse(ev.Sweep([replace(cev, nse=0.0, bound=0.0)]), ax)
    assert 0 < ax.get_ylim()[0] <= lines(ax)["cev"].get_ydata()[0]


def test_a_plot_makes_its_own_figure(cev):
    ax = ev.plot.nse(ev.Sweep([cev]))
    assert pyplot.fignum_exists(ax.figure.number)
    pyplot.close(ax.figure)


def test_response_is_the_diagonal_in_the_eigenbasis(ax, cev):
    frequencies, modes = np.linalg.eigh(SHIFT.matrix.toarray())
    drawn = lines(ev.plot.response(SHIFT, HEAT, cev, ax=ax))
    np.testing.assert_allclose(drawn["desired"].get_xdata(), frequencies, atol=1e-12)
    np.testing.assert_allclose(drawn["desired"].get_ydata(), np.exp(-5 * frequencies))
    gains = np.diag(modes.T @ cev.filter.to_dense() @ modes)
    np.testing.assert_allclose(drawn["cev, 2 rounds"].get_ydata(), gains)


def test_a_complex_response_is_drawn_by_modulus(ax):
    cycle = np.roll(np.eye(5), 1, axis=0)
    ev.plot.response(cycle, 2 * cycle, ax=ax)
    np.testing.assert_allclose(lines(ax)["desired"].get_xydata(), [[1, 2]] * 5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("|λ|", "|gain|")


def test_a_weight_is_drawn_on_the_half_edge_of_the_node_that_hears(ax, cev):
    ev.plot.weights(SHIFT, cev, 2, ax=ax)
    _, halves, dots = ax.collections
    drawn = np.diag(dots.get_array())
    for (start, middle), weight in zip(halves.get_segments(), halves.get_array(), strict=True):
        ends = [np.abs(GRAPH.positions - p).sum(1).argmin() for p in (start, 2 * middle - start)]
        drawn[tuple(ends)] = weight
    np.testing.assert_array_equal(drawn, cev.filter.readout[1].toarray())


@pytest.mark.parametrize(("decades", "logarithmic"), [(0.5, False), (6, True)])
def test_weights_that_span_decades_are_not_pale(ax, cev, decades, logarithmic):
    count = SHIFT.support.nnz
    values = np.logspace(0, decades, count) * (-1) ** np.arange(count)
    ev.plot.weights(SHIFT, with_weights(cev, values), ax=ax)
    scale = ax.collections[1].norm
    assert isinstance(scale, SymLogNorm) == logarithmic
    assert scale(0) == pytest.approx(0.5)
    assert np.median(np.abs(scale(values).data - 0.5)) > 0.2


def test_zero_weights_are_drawn(ax, cev):
    ev.plot.weights(SHIFT, with_weights(cev, np.zeros(SHIFT.support.nnz)), ax=ax)
    assert not ax.collections[2].get_array().any()


def test_complex_weights_are_drawn_by_modulus(ax):
    result = ev.design(SHIFT, BEAMS, "cev", 2)
    ev.plot.weights(SHIFT, result, ax=ax)
    own = np.abs(result.filter.readout[0].diagonal())
    np.testing.assert_allclose(ax.collections[2].get_array(), own)


@pytest.mark.parametrize(("round", "name"), [(1, "feedforward"), (2, "feedback")])
def test_arma_weights_on_a_graph_without_positions(ax, round, name):
    result = ev.design(SHIFT, ev.targets.tikhonov(), "arma")
    ev.plot.weights(SHIFT.matrix, result, round, ax=ax)
    assert name in ax.get_title()
    own = getattr(result.filter, name).diagonal()
    np.testing.assert_allclose(ax.collections[2].get_array(), own)


def test_the_weights_of_a_first_order_fir_are_a_multiple_of_the_shift(ax):
    result = ev.design(SHIFT, 3 * SHIFT.matrix, "fir", 1, basis="power")
    ev.plot.weights(SHIFT, result, ax=ax)
    np.testing.assert_allclose(ax.collections[2].get_array(), 3 * SHIFT.matrix.diagonal())


def test_a_beam_is_the_power_for_each_plane_wave(ax):
    result = ev.design(SHIFT, BEAMS, "cev", 2)
    drawn = lines(ev.plot.beam(SHIFT, BEAMS, result, node=11, wavelength=0.5, ax=ax))
    angles, desired = drawn["desired"].get_data()
    assert (angles[desired.argmax()], desired.max()) == pytest.approx((90, 0), abs=1e-9)
    x, y = GRAPH.positions.T[:, :, None]
    waves = np.exp(4j * np.pi * (x * np.cos(np.radians(angles)) + y * np.sin(np.radians(angles))))
    expected = 20 * np.log10(np.abs(result.filter.to_dense()[11] @ waves))
    np.testing.assert_allclose(drawn["cev, 2 rounds"].get_ydata(), expected)
    assert drawn["cev, 2 rounds"].get_color() == ev.plot.COLOURS["cev"]


def test_bad_input_is_named(ax, cev):
    with pytest.raises(ValueError, match="round must be at most the order, 2"):
        ev.plot.weights(SHIFT, cev, 3, ax=ax)
    with pytest.raises(ValueError, match="the filter has 16 nodes, and the shift 3"):
        ev.plot.weights(np.ones((3, 3)), cev, ax=ax)
    with pytest.raises(ValueError, match=r"positions must have shape \(16, 2\)"):
        ev.plot.weights(SHIFT, cev, positions=np.ones((3, 2)), ax=ax)
    with pytest.raises(ValueError, match="node must be below 16"):
        ev.plot.beam(SHIFT, BEAMS, node=16, ax=ax)
    with pytest.raises(ValueError, match="needs the positions"):
        ev.plot.beam(SHIFT.matrix, BEAMS, node=0, ax=ax)
