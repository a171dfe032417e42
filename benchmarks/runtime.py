"""How fast filters are applied, beside PyGSP and beside their bare sparse products."""

from functools import partial

import numpy as np
import pygsp

import evdesign as ev
from benchmarks.common import best_times, is_quick, report
from evdesign._base.types import Array

ORDER = 10


def bare_products(fitted: ev.FIRFilter, x: Array) -> None:
    for matrix in fitted.diffusion + fitted.readout:
        matrix @ x


def main() -> None:
    quick = is_quick(__doc__)
    for nodes in (300,) if quick else (2000, 20_000):
        graph = ev.generators.sensor(nodes)
        shift, heat = ev.Shift.from_adjacency(graph), ev.targets.heat(10)
        fir = ev.design(shift, heat, "fir", ORDER, method="chebyshev").filter
        cev = ev.design(shift, heat, "cev", ORDER).filter
        assert isinstance(cev, ev.FIRFilter)
        theirs = pygsp.graphs.Graph(graph.adjacency)
        theirs.estimate_lmax()
        kernel = pygsp.filters.Heat(theirs, 10)
        # PyGSP's coefficients are computed once, so that it too is timed on filtering alone.
        series = pygsp.filters.approximations.compute_cheby_coeff(kernel, m=ORDER)
        for signals in (1, 32):
            x = np.random.default_rng(0).standard_normal((nodes, signals)).squeeze()
            times = best_times(
                partial(pygsp.filters.approximations.cheby_op, theirs, series, x),
                partial(fir.apply, x),
                partial(cev.apply, x),
                partial(bare_products, cev, x),
                repeats=2 if quick else 40,
            )
            case = f"{nodes} nodes, {signals} signals, order {ORDER}"
            report(f"{case}: PyGSP / fir", times[0], times[1], "at least 1.3")
            report(f"{case}: cev / its products", times[2], times[3], "at most 1.5")


if __name__ == "__main__":
    main()
