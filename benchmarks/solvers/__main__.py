"""Run `evdesign.benchmark` on growing graphs and on the catalogue of problems.

The tables go to standard output, and solvers.csv and solvers.png to the output folder.
"""

import argparse
import csv
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.common import PROBLEMS
from benchmarks.solvers.cases import STRUCTURED, TASKS, Outcome, filed, growing
from benchmarks.solvers.plot import draw
from evdesign._base.atomic import atomic_write

_SOLVERS = (STRUCTURED, "CLARABEL", "SCS")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="each task on one tiny graph")
    add("--also", nargs="+", default=[], metavar="SOLVER", help="more CVXPY solvers, such as OSQP")
    add("--solvers", nargs="+", default=_SOLVERS, metavar="SOLVER",
        help=f"in place of {' '.join(_SOLVERS)}")  # fmt: skip
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--sizes", nargs="*", type=int, metavar="N", help="of the growing graphs; none for none")
    add("--problems", nargs="*", type=Path, metavar="TOML",
        help="in place of the catalogue; none for none")  # fmt: skip
    add("--time-limit", type=float, default=10, metavar="SECONDS", help="a solve (default: 10)")
    add("--memory-limit", type=float, default=4000, metavar="MB", help="default: 4000")
    add("-o", "--output", type=Path, default=Path(__file__).parents[1] / "results",
        metavar="FOLDER", help="default: benchmarks/results")  # fmt: skip
    return parser


def _outcomes(args: argparse.Namespace) -> Iterator[Outcome]:
    solvers, sizes, paths = [*args.solvers, *args.also], args.sizes, args.problems
    limits = {"time_limit": args.time_limit, "memory_limit": args.memory_limit}
    for task in dict.fromkeys(args.tasks):
        usual = [6] if args.quick else TASKS[task].sizes
        yield from growing(task, usual if sizes is None else sizes, solvers, **limits)
    catalogue = [] if args.quick else sorted(PROBLEMS.glob("*.toml"))
    for path in catalogue if paths is None else paths:
        try:
            yield filed(path, solvers, **limits)
        except (ImportError, OSError, ValueError) as error:  # some need data that are not shipped
            print(f"{path.stem} is skipped: {error}\n")


def _write_csv(outcomes: Sequence[Outcome], path: Path) -> None:
    rows = [
        {"problem": name, "nodes": nodes, **trial.to_dict()}
        for name, nodes, _, table in outcomes
        for trial in table
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([rows[0], *map(dict.values, rows)])
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    outcomes: list[Outcome] = []
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        for outcome in _outcomes(args):
            outcomes.append(outcome)
            print(f"{outcome.name}, {outcome.nodes} nodes\n{outcome.table}\n", flush=True)
            _write_csv(outcomes, args.output / "solvers.csv")  # a run may be cut short
    except (OSError, ValueError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    if not outcomes:
        parser.error("these tasks, sizes and problems leave nothing to run")
    if series := [outcome for outcome in outcomes if outcome.name in args.tasks]:
        with atomic_write(args.output / "solvers.png") as stream:
            draw(series).savefig(stream, format="png", dpi=100)
    return 0


if __name__ == "__main__":
    sys.exit(main())
