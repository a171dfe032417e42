"""`evdesign export`: write a saved filter for devices or for MATLAB."""

import argparse
import json
from pathlib import Path
from typing import Any

_DESCRIPTION = """\
Write a saved filter for programs that do not run Python.

  .json  each node's own table: whom it hears, and its weights for each round
  .h     the same tables as a C99 header
  .mat   sparse matrices for MATLAB, Octave and GSPBox

docs/deployment.md describes the formats, and what a node does in each round."""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write each node's table as JSON or a C header, or the filter as .mat",
        description=_DESCRIPTION,
        epilog="example:\n  evdesign export filter.npz -o nodes.json",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("filter", metavar="FILTER", help="a file written by `evdesign design -o`")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the .json, .h or .mat file to write"
    )
    parser.add_argument(
        "--format", choices=["json", "c", "mat"], help="the format (default: from FILE's ending)"
    )
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON value")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    # Imported here, so that --help does not wait for SciPy.
    from evdesign.deploy._export import chosen_format, export
    from evdesign.filters import load

    format = chosen_format(args.output, args.format)
    filter = load(args.filter)
    if Path(args.output).exists() and Path(args.output).samefile(args.filter):
        raise ValueError(
            f"the output {args.output} would overwrite the filter; choose another name"
        )
    export(filter, args.output, format)
    if args.json:
        summary = {"output": args.output, "format": format}
        print(json.dumps(summary | {"family": filter.family, "nodes": filter.nodes}))
    else:
        print(f"Wrote the weights of {filter.nodes} nodes to {args.output}")
