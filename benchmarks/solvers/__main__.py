"""Compare Clarabel, SCS and evdesign's structured solvers over the catalogue and growing N.

The table goes to standard output, with times in CPU seconds. solvers.csv and solvers.png go to
the output folder.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import PROBLEMS
from benchmarks.solvers.instances import Source, catalogue, growing
from benchmarks.solvers.isolation import Limits
from benchmarks.solvers.plot import write_plot
from benchmarks.solvers.runner import STRUCTURED, Row, run
from benchmarks.solvers.tables import catalogue_digest, markdown_head, markdown_line, write_csv
from benchmarks.solvers.tasks import TASKS
from evdesign._base.atomic import check_writable

_SOLVERS = (STRUCTURED, "CLARABEL", "SCS")
_QUICK_SIZES = (8,)
_QUICK_PROBLEM, _QUICK_TASK = PROBLEMS / "least_squares.toml", "ev-step"


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="one tiny graph, and one task of the catalogue")
    add("--also", nargs="+", default=[], metavar="SOLVER", help="more CVXPY solvers, such as OSQP")
    add("--solvers", nargs="+", default=_SOLVERS, metavar="SOLVER",
        help=f"in place of {' '.join(_SOLVERS)}")  # fmt: skip
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--sizes", nargs="*", type=int, metavar="N", help="of the growing series; none for none")
    add("--problems", nargs="*", type=Path, metavar="TOML",
        help="in place of the catalogue; none for none")  # fmt: skip
    add("--time-limit", type=_positive, default=Limits.seconds, metavar="SECONDS",
        help="CPU time for the two solves of a case (default: %(default)g)")  # fmt: skip
    add("--memory-limit", type=_positive, default=Limits.megabytes, metavar="MB",
        help="resident memory of a case (default: %(default)g)")  # fmt: skip
    add("-o", "--output", type=Path, default=Path(__file__).parents[1] / "results",
        metavar="FOLDER", help="default: benchmarks/results")  # fmt: skip
    return parser


def _sources(arguments: argparse.Namespace) -> list[Source]:
    tasks, sizes, paths = list(dict.fromkeys(arguments.tasks)), arguments.sizes, arguments.problems
    if sizes is None and arguments.quick:
        sizes = _QUICK_SIZES
    if sizes and min(sizes) < 2:
        raise ValueError(f"--sizes must be at least 2, got {min(sizes)}")
    series = [] if sizes == [] else list(growing(tasks, sizes))
    if paths is None and arguments.quick:
        tasks, paths = [task for task in tasks if task == _QUICK_TASK], [_QUICK_PROBLEM]
    return [*series, *catalogue(tasks, sorted(PROBLEMS.glob("*.toml")) if paths is None else paths)]


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    table, picture = (arguments.output / f"solvers.{suffix}" for suffix in ("csv", "png"))
    try:
        sources = _sources(arguments)
        arguments.output.mkdir(parents=True, exist_ok=True)
        check_writable(table)
        check_writable(picture)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    limits = Limits(arguments.time_limit, arguments.memory_limit)
    rows: list[Row] = []
    interrupted = False
    print(markdown_head(), flush=True)
    try:
        for group in run(sources, [*arguments.solvers, *arguments.also], limits):
            for row in group:
                rows.append(row)
                print(markdown_line(row), flush=True)
                if row.note:
                    print(f"  {row.solver}: {row.note}", file=sys.stderr)
            if group:  # a run that is cut short keeps what it has measured
                write_csv(rows, table)
    except KeyboardInterrupt:
        interrupted = True
    if digest := catalogue_digest(rows):
        print(f"\nThe catalogue in short: first solve, and the gap where it is notable\n\n{digest}")
    if rows:
        write_plot(rows, limits, picture)
        print(f"wrote {table} and {picture}", file=sys.stderr)
    elif not interrupted:
        parser.error("these tasks, solvers, sizes and problems leave nothing to run")
    return 130 if interrupted else 0


if __name__ == "__main__":
    sys.exit(main())
