"""What ``design`` and ``sweep`` share: the flags of a problem, and their output."""

import argparse
import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evdesign._base.atomic import atomic_write, check_writable
from evdesign._base.types import PathLike
from evdesign.cli.reading import add_graph_options, add_table_options
from evdesign.problem import SETTINGS, Problem, load_problem
from evdesign.result import Result, scientific
from evdesign.shift import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SWITCH = argparse.BooleanOptionalAction
# Below this, float32 is as exact as its users expect, however small the design's NSE.
_FLOAT32_ENOUGH = 1e-9


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    """Every flag is None unless given, so that it can override a problem file."""
    parser.add_argument(
        "source",
        metavar="GRAPH",
        help="a graph file; a generated graph (sensor:40, community:256,seed=1); "
        "or a .toml problem file, whose options the flags override",
    )
    parser.add_argument("--plot", metavar="FILE", help="save a picture (.png, .pdf or .svg)")
    parser.add_argument("--json", action="store_true", help="print one JSON value")

    add = parser.add_argument_group("the shift and the target").add_argument
    add(
        "--target",
        help="lowpass:CUTOFF, highpass:CUTOFF, bandpass:LOW,HIGH, exponential:GAMMA,MU, heat:TAU, "
        "tikhonov:MU, consensus, wiener, beamformer:WAVELENGTH, or a file with a matrix or a "
        "table of frequency and gain",
    )
    add("--samples", metavar="FILE", help="wiener: a table of clean signals")
    add("--signal-covariance", metavar="FILE", help="wiener: their covariance instead")
    add("--noise-variance", type=float, metavar="V", help="wiener: the noise (default: 1)")
    add(
        "--shift",
        metavar="KIND",
        help=f"{', '.join(KINDS)}, or matrix if the file already holds the shift "
        "(default: laplacian)",
    )
    add("--scale", action=_SWITCH, help="divide by the spectral radius (default, but for matrix)")
    add("--graph", metavar="GRAPH", help="another graph for a problem file")

    add = parser.add_argument_group("the design").add_argument
    add("--solver", help="auto (default), a family's own solver, CLARABEL or SCS")
    add("--l1", type=float, metavar="W", help="weight of the penalty that switches weights off")
    add("--refit", action=_SWITCH, help="fit the weights that --l1 keeps once more")
    add("--ridge", type=float, metavar="W", help="weight of the penalty on squared weights")
    add("--noise", type=float, metavar="SIGMA", help="design for messages with this relative noise")
    add("--covariance", metavar="FILE", help="weight the error by this input covariance")
    add("--basis", choices=("auto", "power"), help="power: the paper's powers of the shift")
    add("--method", choices=("least-squares", "chebyshev"), help="how fir is designed")
    add("--norm", choices=("frobenius", "spectral"), help="the norm of the error, for ev")
    add("--delta", type=float, help="ARMA: the bound on the feedback's norm, below 1")
    add("--refine", action=_SWITCH, help="ARMA: go on from Prony's fit (default: yes)")
    add("--seed", type=int, help="seed of the iterative designs (default: 0)")
    add("--time-limit", type=float, metavar="SECONDS", help="keep the best filter found by then")
    add("--scheduler", metavar="ADDRESS", help="solve the rows on this Dask cluster")
    add("--progress", action=_SWITCH, help="show a progress bar (default: on a terminal)")
    add_graph_options(parser)
    add_table_options(parser)


def problem_from(args: argparse.Namespace) -> Problem:
    """Build the problem, and check its output paths before any work is done."""
    flags = {name: value for name, value in vars(args).items() if name in SETTINGS}
    if Path(args.source).suffix.lower() == ".toml":
        problem = load_problem(args.source, **flags)
    elif args.graph is not None:
        raise ValueError("--graph replaces the graph of a .toml problem file, and none is given")
    else:
        problem = Problem(**flags | {"graph": args.source})
    for name in problem.settings.keys() & {"output", "plot"}:
        check_writable(problem.settings[name])
    if "plot" in problem.settings:
        _picture_format(problem.settings["plot"])
    return problem


def _picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise ValueError(f"cannot tell the picture format of {path}; end it in .png, .pdf or .svg")
    return suffix


def new_figure(panels: int) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * panels, 4.5), layout="constrained")
    figure.subplots(1, panels)
    return figure


def save_figure(figure: "Figure", path: PathLike) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=_picture_format(path), dpi=130)


def print_json(value: Any) -> None:
    """Strict JSON has no infinity, so a figure that overflowed becomes null."""
    print(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2))


def warn(message: str) -> None:
    print(f"evdesign: warning: {message}", file=sys.stderr)


def warn_of_float32(results: Iterable[Result]) -> None:
    """Name the first filter whose error would more than double in single precision."""
    for result in results:
        error = result.filter.float32_error
        if error > max(result.nse, _FLOAT32_ENOUGH):
            size = f"adds an error of {scientific(error)}" if math.isfinite(error) else "overflows"
            cure = " Try --noise 1e-6." if result.family in ("nv", "cev", "tev") else ""
            warn(
                f"float32 would spoil the {result.family} filter of order {result.order}: it "
                f"{size}, beside an NSE of {scientific(result.nse)}.{cure}"
            )
            return
