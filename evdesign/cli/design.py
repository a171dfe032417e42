"""``evdesign design``: design one filter."""

import argparse
from typing import Any

from evdesign._base.types import PathLike
from evdesign.cli import designing
from evdesign.errors import Interrupted
from evdesign.fitting.catalogue import FAMILIES
from evdesign.problem import Problem
from evdesign.result import Result


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "design",
        help="design one filter",
        usage="%(prog)s GRAPH --target TARGET [--family F] [--order K | --tolerance NSE] [options]",
        description="Design a filter and print how good it is. Ctrl-C keeps the best filter so "
        "far of an iterative design.",
        epilog="example: evdesign design sensor:40 --target lowpass:0.25 --order 6 -o filter.npz",
    )
    add = parser.add_argument
    add("--family", help=f"{', '.join(FAMILIES)} (default: cev)")
    add("--order", type=int, metavar="K", help="the rounds of talk; with --tolerance, the most")
    add("--tolerance", type=float, metavar="NSE", help="find the lowest order that meets this")
    add("-o", "--output", metavar="FILE", help="save the filter (.npz)")
    designing.add_problem_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    problem = designing.problem_from(args)
    try:
        result = problem.design()
    except Interrupted as stop:
        designing.warn("interrupted: keeping the best filter so far")
        result = stop.results[-1]
    if "output" in problem.settings:
        result.filter.save(problem.settings["output"])
    if args.json:
        designing.print_json(result.to_dict())
    else:
        print(result)
    designing.warn_of_float32([result])
    if "plot" in problem.settings:
        _plot(problem, result, problem.settings["plot"])


def _plot(problem: Problem, result: Result, path: PathLike) -> None:
    from evdesign import plot

    figure = designing.new_figure(2)
    panels = {
        "response": lambda ax: plot.response(problem.shift, problem.target, result, ax=ax),
        "weights": lambda ax: plot.weights(problem.shift, result, ax=ax),
    }
    for (name, draw), ax in zip(panels.items(), figure.axes, strict=True):
        try:
            draw(ax)
        except ValueError as error:  # a defective or very large graph: the other panel may do
            designing.warn(f"the picture leaves out the {name}: {error}")
            ax.remove()
    if not figure.axes:
        raise ValueError(f"nothing could be drawn in {path}")
    designing.save_figure(figure, path)
