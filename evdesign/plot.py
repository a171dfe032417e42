"""Plots of designs. Each draws on `ax`, or on a new figure, and returns the axes."""

from types import MappingProxyType
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from evdesign._base.checks import as_array, as_integer
from evdesign._base.types import Array, Sparse
from evdesign.comparison import Sweep
from evdesign.filters import ARMAFilter
from evdesign.fitting.goal import Goal
from evdesign.result import Result
from evdesign.shift import Shift, as_shift
from evdesign.targets import beamformer

__all__ = ["COLOURS", "beam", "nse", "response", "weights"]

COLOURS = MappingProxyType({
    "fir": "tab:blue", "nv": "tab:orange", "cev": "tab:green", "tev": "tab:red",
    "ev": "tab:purple", "sicev": "tab:brown", "siev": "tab:pink", "arma": "tab:gray",
    "ev-arma": "tab:cyan", "sieva": "tab:olive",
})  # fmt: skip
"""The colour of each family, in every plot."""

_MARKERS = dict(zip(COLOURS, "os^D*v<xP>", strict=True))
_MOST_LAYOUT_NODES = 2000
_ROUNDING = 1e-32
_BEAM_DEPTH_DB = 40


def nse(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """NSE against order for each family, over the region that the locality bound rules out."""
    ax = _axes(ax)
    for family in sweep.families:
        orders = [result.order for result in sweep[family]]
        errors = [max(result.nse, _ROUNDING) for result in sweep[family]]
        ax.semilogy(orders, errors, markersize=4, label=family, **_style(family))
    # The bound falls to zero, so the designs set the range and the bound leaves at the bottom.
    low, high = ax.get_ylim()
    low = max(min([low, *(bound / 2 for bound in sweep.bounds if bound)]), low / 100)
    bounds = np.maximum(sweep.bounds, low / 1e3)
    ax.semilogy(sweep.orders, bounds, "k--", linewidth=1, label="locality bound")
    ax.fill_between(sweep.orders, low / 1e3, bounds, color="0.92", zorder=0)
    ax.set(xlabel="order (rounds)", ylabel="NSE", ylim=(low, high))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def response(shift: Any, target: Any, *results: Result, ax: Axes | None = None) -> Axes:
    """The desired and the achieved gain of each mode: the diagonal of U⁻¹HU.

    Complex gains and complex frequencies are drawn by their modulus.
    """
    shift = as_shift(shift)
    operators = [Goal(shift, target).matrix, *(result.filter.to_dense() for result in results)]
    gains = np.array([shift.spectrum.gains(operator) for operator in operators])
    by_modulus = np.abs(gains.imag).max() > 1e-9 * np.abs(gains).max()
    gains = np.abs(gains) if by_modulus else gains.real
    is_real = not np.iscomplexobj(shift.frequencies)
    frequencies = shift.frequencies if is_real else np.abs(shift.frequencies)
    ax = _axes(ax)
    ax.plot(frequencies, gains[0], "k.-", linewidth=1, markersize=3, label="desired", zorder=3)
    for result, achieved in zip(results, gains[1:], strict=True):
        label, style = _label(result), _style(result.family)
        ax.plot(frequencies, achieved, linestyle="", markersize=4, alpha=0.7, label=label, **style)
    ax.set(xlabel="frequency λ" if is_real else "|λ|", ylabel="|gain|" if by_modulus else "gain")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def weights(
    shift: Any, result: Result, round: int = 1, *, positions: Any = None, ax: Axes | None = None
) -> Axes:
    """The weights of one round, drawn on the graph. Complex weights are drawn by modulus.

    The half of an edge that touches a node shows the weight that this node gives its neighbour,
    and the node shows its weight for its own value. The read-out is drawn where there is one.
    Weights that span decades get a logarithmic colour scale.
    """
    shift = as_shift(shift)
    matrix, title = _round_matrix(result, round)
    if matrix.shape[0] != shift.nodes:
        raise ValueError(f"the filter has {matrix.shape[0]} nodes, and the shift {shift.nodes}")
    places = _layout(shift, positions)
    is_complex = matrix.dtype.kind == "c"
    entries = (abs(matrix) if is_complex else matrix).tocoo()
    colours: dict[str, Any] = {
        "cmap": "viridis" if is_complex else "coolwarm",
        "norm": _colour_scale(entries.data, signed=not is_complex),
    }
    links, on_edge = shift.support.tocoo(), entries.row != entries.col
    hearer, heard = places[entries.row[on_edge]], places[entries.col[on_edge]]
    ax = _axes(ax)
    ends = np.stack([places[links.row], places[links.col]], axis=1)
    ax.add_collection(LineCollection(list(ends), colors="0.85", linewidths=0.4))
    halves = np.stack([hearer, (hearer + heard) / 2], axis=1)
    width = float(np.clip(12 / shift.nodes**0.5, 0.3, 2))
    ax.add_collection(
        LineCollection(list(halves), array=entries.data[on_edge], linewidths=width, **colours)
    )
    dots = ax.scatter(
        places[:, 0], places[:, 1], 12 * width**2, entries.diagonal(),
        edgecolors="k", linewidths=width / 4, zorder=3, **colours,
    )  # fmt: skip
    label, extend = ("|weight|", "max") if is_complex else ("weight", "both")
    ax.figure.colorbar(dots, ax=ax, label=label, extend=extend)
    ax.set(title=f"{result.family}: {title}", aspect="equal")
    ax.set_axis_off()
    return ax


def beam(
    shift: Any,
    target: Any,
    *results: Result,
    node: int,
    wavelength: float = 0.25,
    positions: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The desired and the achieved power at one node, for a plane wave from each direction.

    `node` is a row of the target. The waves are those of `evdesign.targets.beamformer`.
    """
    shift = as_shift(shift)
    if as_integer(node, "node") >= shift.nodes:
        raise ValueError(f"node must be below {shift.nodes}, got {node}")
    if positions is None and shift.positions is None:
        raise ValueError("a beam pattern needs the positions of the nodes")
    angles = np.linspace(-180, 180, 721)
    waves = shift.nodes * beamformer(_layout(shift, positions), wavelength, angles).conj().T
    outputs = [Goal(shift, target).matrix[node] @ waves]
    outputs += [result.filter.apply(waves)[node] for result in results]
    levels = 10 * np.log10(np.maximum(np.abs(outputs) ** 2, _ROUNDING))
    ax = _axes(ax)
    ax.plot(angles, levels[0], "k--", linewidth=1, label="desired", zorder=3)
    for result, level in zip(results, levels[1:], strict=True):
        ax.plot(angles, level, color=COLOURS[result.family], label=_label(result))
    ax.set(xlabel="direction (degrees)", ylabel="power (dB)", xlim=(-180, 180))
    ax.set(xticks=range(-180, 181, 90), ylim=(levels.max() - _BEAM_DEPTH_DB, levels.max() + 3))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _label(result: Result) -> str:
    return f"{result.family}, {result.order} round{'s' * (result.order != 1)}"


def _colour_scale(values: Array, signed: bool) -> Normalize:
    sizes = np.abs(values[values != 0])
    # A few large weights would leave the rest pale, so the top of the scale is a percentile.
    low, middle, top = np.percentile(sizes, [25, 50, 98]) if sizes.size else (1.0, 1.0, 1.0)
    bottom = -top if signed else 0
    if top < 10 * middle:
        return Normalize(bottom, top)
    linear_below = 10 ** np.floor(np.log10(max(low, top / 1e10)))
    return SymLogNorm(linear_below, vmin=bottom, vmax=top)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _style(family: str) -> dict[str, Any]:
    return {"color": COLOURS[family], "marker": _MARKERS[family]}


def _round_matrix(result: Result, round: int) -> tuple[Sparse, str]:
    fitted = result.filter
    if as_integer(round, "round", 1) > max(result.order, 1):
        raise ValueError(f"round must be at most the order, {result.order}; got {round}")
    if isinstance(fitted, ARMAFilter):
        if round == 1:
            return fitted.feedforward, "feedforward weights"
        return fitted.feedback, "feedback weights"
    if fitted.readout:
        return fitted.readout[round - 1], f"read-out weights of round {round}"
    taps = sparse.diags_array(np.broadcast_to(fitted.taps[min(round, fitted.order)], fitted.nodes))
    matrix = taps @ fitted.diffusion[round - 1] if fitted.order else taps
    return sparse.csr_array(matrix), f"weights of round {round}"


def _layout(shift: Shift, positions: Any) -> Array:
    positions = shift.positions if positions is None else positions
    if positions is not None:
        places = as_array(positions, "positions")
        if places.ndim != 2 or len(places) != shift.nodes or places.shape[1] < 2:
            raise ValueError(f"positions must have shape ({shift.nodes}, 2), got {places.shape}")
        return places[:, :2]
    if shift.nodes > _MOST_LAYOUT_NODES:
        raise ValueError(f"a graph of over {_MOST_LAYOUT_NODES} nodes needs positions to be drawn")
    import networkx as nx

    graph = nx.from_scipy_sparse_array(shift.support)
    is_small = shift.nodes <= 300 and nx.is_connected(graph)
    layout = nx.kamada_kawai_layout(graph) if is_small else nx.spring_layout(graph, seed=0)
    return np.array([layout[node] for node in range(shift.nodes)])
