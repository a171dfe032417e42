"""`evdesign export`: write a saved filter for devices or for MATLAB."""

import argparse
import json
from pathlib import Path
from typing import Any

from evdesign.cli.cautions import warn
from evdesign.cli.outputs import check_outputs

_DESCRIPTION = """\
Write a saved filter for programs that do not run Python.

  .json  each node's own table: whom it hears, and its weights for each round
  .h     the same tables as a header for C99 and C++20
  .mat   sparse matrices for MATLAB, Octave and GSPBox

docs/deployment.md describes the formats, and what a node does in each round."""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write each node's table as JSON or a C header, or the filter as .mat",
        description=_DESCRIPTION,
        epilog="examples:\n  evdesign export filter.npz -o nodes.json\n"
        "  evdesign export filter.npz -o nodes.h --runner && cc run_nodes.c -o run_nodes",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("filter", metavar="FILTER", help="a file written by `evdesign design -o`")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the .json, .h or .mat file to write"
    )
    parser.add_argument(
        "--format", choices=["json", "c", "mat"], help="the format (default: from FILE's ending)"
    )
    parser.add_argument(
        "--runner",
        nargs="?",
        const=True,
        metavar="FILE",
        help="also write a C program that runs the header (default: run_nodes.c beside it)",
    )
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON value")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    # Imported here, so that --help does not wait for SciPy.
    from evdesign.deploy._export import chosen_format, write_export
    from evdesign.filters import load

    format = chosen_format(args.output, args.format)
    runner = str(Path(args.output).with_name("run_nodes.c")) if args.runner is True else args.runner
    check_outputs([args.output, runner], {"filter": args.filter})
    filter = load(args.filter)
    if note := write_export(filter, args.output, format, runner):
        warn(note)
    if args.json:
        summary = {"output": args.output, "format": format} | ({"runner": runner} if runner else {})
        print(json.dumps(summary | {"family": filter.family, "nodes": filter.nodes}))
    else:
        also = f", and a program that runs them to {runner}" if runner else ""
        print(f"Wrote the weights of {filter.nodes} nodes to {args.output}{also}")
