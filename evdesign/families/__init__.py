"""The families of filters: how each is designed, and what it accepts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module

from evdesign._base.checks import check_choice
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft


@dataclass(frozen=True)
class Family:
    """One row of the table below.

    `designer` names a function ``(goal, orders, options) -> Iterator[Draft]`` that yields one
    draft for each of the ascending orders. A `recursive` family is given no orders and yields
    one ARMA filter. Designers are imported on use, because most of them need CVXPY.
    """

    designer: str
    options: frozenset[str]
    solvers: tuple[str, ...]
    most_nodes: int | None = None
    lowest_order: int = 1
    recursive: bool = False
    shift_invariant: bool = False

    def drafts(self, goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
        module, function = self.designer.split(":")
        return getattr(import_module(f"{__name__}.{module}"), function)(goal, orders, options)


def _takes(*names: str) -> frozenset[str]:
    return frozenset({"solver", "tolerance", "progress", *names})


_TERMS = ("ridge", "covariance", "constraints", "penalty")
_LINEAR = (*_TERMS, "basis", "executor")
_SPARSE = ("l1", "refit", "noise")
_SEARCH = ("seed", "time_limit", "initial")
_ROW_SOLVERS = ("direct", "local")

FAMILIES = {
    "fir": Family(
        "linear:design_fir", _takes(*_LINEAR, "method"), _ROW_SOLVERS,
        lowest_order=0, shift_invariant=True,
    ),
    "nv": Family("linear:design_nv", _takes(*_LINEAR, *_SPARSE), _ROW_SOLVERS, lowest_order=0),
    "cev": Family("linear:design_cev", _takes(*_LINEAR, *_SPARSE), _ROW_SOLVERS),
    "tev": Family(
        "tev:design_tev", _takes(*_TERMS, *_SPARSE, *_SEARCH), ("lbfgs",), most_nodes=1000
    ),
    "ev": Family(
        "ev:design_ev", _takes("norm", *_SEARCH), ("lbfgs", "block"), most_nodes=1000
    ),
    "sicev": Family(
        "invariant:design_sicev", _takes("ridge", "constraints", "penalty"), ("direct",),
        most_nodes=3000, shift_invariant=True,
    ),
    "siev": Family(
        "invariant:design_siev", _takes("seed", "time_limit"), ("gauss-newton", "block"),
        most_nodes=3000, shift_invariant=True,
    ),
    "arma": Family(
        "arma:design_arma", _takes("delta", "refine"), (), recursive=True, shift_invariant=True
    ),
    "ev-arma": Family(
        "arma:design_ev_arma", _takes("delta", "refine", "time_limit"), ("admm",),
        most_nodes=3000, recursive=True,
    ),
    "sieva": Family(
        "invariant:design_sieva", _takes("delta", "refine", "time_limit"), (),
        most_nodes=3000, recursive=True, shift_invariant=True,
    ),
}  # fmt: skip


def find_family(name: str, nodes: int) -> Family:
    """Look a family up, and refuse a graph that is too large for it."""
    check_choice(name, "family", FAMILIES)
    family = FAMILIES[name]
    if family.most_nodes is not None and nodes > family.most_nodes:
        raise ValueError(
            f"family {name!r} needs dense N × N matrices, and is limited to {family.most_nodes} "
            f"nodes; this graph has {nodes}. Use 'cev', 'nv' or 'fir', which have no such limit"
        )
    return family


def canonical_solver(solver: str, own: Sequence[str]) -> str:
    """Return one of a family's `own` solvers in lower case, or a CVXPY solver in upper case."""
    if solver.lower() in ("auto", *own):
        return solver.lower()
    from cvxpy import installed_solvers

    choices = ["auto", *own, *installed_solvers()]
    check_choice(solver.upper() if solver.upper() in choices else solver, "solver", choices)
    return solver.upper()
