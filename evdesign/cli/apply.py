"""`evdesign apply`: run a saved filter on a file of signals."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from evdesign.cli.cautions import caution_for, warn
from evdesign.cli.outputs import check_outputs
from evdesign.cli.reading import add_table_options, given_options
from evdesign.filters import ARMAFilter, FilterBank, load
from evdesign.filters.base import NO_MEAN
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
    level = parser.add_mutually_exclusive_group()
    level.add_argument(
        "--about-mean",
        action="store_true",
        help="filter about the mean of the samples that the filter was designed from",
    )
    level.add_argument(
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
    saved = load(args.filter)
    paths = [output]
    if isinstance(saved, FilterBank):
        paths = [output.with_stem(f"{output.stem}-{at}") for at in range(len(saved))]
    check_outputs(paths, {"filter": args.filter, "signals": args.signals})
    if args.about_mean and saved.mean is None:
        raise ValueError(f"--about-mean: {NO_MEAN}. --centre takes the mean from the signals")
    if args.iterations is not None and not isinstance(saved, ARMAFilter):
        raise ValueError(f"--iterations applies to ARMA filters, and this is {saved.family}")
    options = given_options(args, read_signals)
    table = read_signals(args.signals, saved.labels, nodes=saved.nodes, **options)
    if args.centre and table.values.shape[1] < 2:
        cure = "" if saved.mean is None else "; --about-mean uses the mean that the filter holds"
        raise ValueError(f"--centre needs at least two signals: one signal is its own mean{cure}")

    with np.errstate(over="ignore", invalid="ignore"):
        means = table.values.mean(axis=1, keepdims=True) if args.centre else 0
        stop = {} if args.iterations is None else {"iterations": args.iterations}
        filtered = means + saved.apply(table.values - means, about_mean=args.about_mean, **stop)
    if not np.isfinite(filtered).all():
        raise ValueError("the filtered values overflow; scale the signals down")
    if not (args.centre or args.about_mean) and (caution := caution_for(saved, table.values)):
        warn(caution)
    outputs = filtered if isinstance(saved, FilterBank) else [filtered]
    for path, values in zip(paths, outputs, strict=True):
        write_signals(path, values, like=table)

    nodes, count = table.values.shape
    written = list(map(str, paths))
    if args.json:
        facts = {"family": saved.family, "nodes": nodes, "signals": count, "layout": table.layout}
        print(json.dumps(facts | {"outputs": written}))
    elif output.is_file() or isinstance(saved, FilterBank):  # else the output may be this stream
        signals = "1 signal" if count == 1 else f"{count} signals"
        print(f"Filtered {signals} on {nodes} nodes, in {table.layout}: {', '.join(written)}")
