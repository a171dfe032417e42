"""`evdesign apply`: run a saved filter on a file of signals."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from evdesign._base.atomic import check_writable
from evdesign.cli.reading import add_table_options, given_options
from evdesign.filters import ARMAFilter, FilterBank, load
from evdesign.io import read_signals, write_signals


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "apply",
        help="filter signals with a saved filter",
        description="Filter signals with a saved filter. Nodes are matched by label, and the "
        "output keeps the layout of the input. A bank writes one file for each of its filters, "
        "numbered from 0: OUT-0.csv, OUT-1.csv and so on.",
        epilog="example: evdesign apply filter.npz temperature.csv -o smooth.csv",
    )
    parser.add_argument("filter", metavar="FILTER", help="a file written by `evdesign design`")
    parser.add_argument(
        "signals", metavar="SIGNALS", help="a table with nodes in columns or rows, or an array file"
    )
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")
    parser.add_argument(
        "--iterations",
        type=int,
        metavar="N",
        help="stop an ARMA filter after N iterations (default: run to convergence)",
    )
    parser.add_argument(
        "--centre",
        "--center",
        action="store_true",
        help="take each node's mean off first and add it back after, as a Wiener filter expects",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_table_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Read, filter and write."""
    output = Path(args.output)
    check_writable(output)
    saved = load(args.filter)
    if output.exists() and output.samefile(args.filter):
        raise ValueError(f"the output {output} would replace the filter; choose another name")
    if args.iterations is not None and not isinstance(saved, ARMAFilter):
        raise ValueError(f"--iterations applies to ARMA filters, and this is {saved.family}")
    options = given_options(args, read_signals)
    table = read_signals(args.signals, saved.labels, nodes=saved.nodes, **options)
    if args.centre and table.values.shape[1] < 2:
        raise ValueError("--centre needs at least two signals: one signal is its own mean")

    with np.errstate(over="ignore", invalid="ignore"):
        means = table.values.mean(axis=1, keepdims=True) if args.centre else 0
        if isinstance(saved, ARMAFilter):
            filtered = means + saved.apply(table.values - means, iterations=args.iterations)
        else:
            filtered = means + saved.apply(table.values - means)
    if not np.isfinite(filtered).all():
        raise ValueError("the filtered values overflow; scale the signals down")
    results = {output: filtered}
    if isinstance(saved, FilterBank):
        results = {output.with_stem(f"{output.stem}-{at}"): y for at, y in enumerate(filtered)}
    for path, values in results.items():
        write_signals(path, values, like=table)

    nodes, count = table.values.shape
    written = list(map(str, results))
    if args.json:
        facts = {"family": saved.family, "nodes": nodes, "signals": count, "layout": table.layout}
        print(json.dumps(facts | {"outputs": written}))
    elif output.is_file() or isinstance(saved, FilterBank):  # else the output may be this stream
        signals = "1 signal" if count == 1 else f"{count} signals"
        print(f"Filtered {signals} on {nodes} nodes, in {table.layout}: {', '.join(written)}")
