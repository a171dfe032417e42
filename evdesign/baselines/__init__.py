"""The classic rivals of graph filters: iterated averaging, and distributed optimisation."""

from evdesign.baselines._averaging import Averaging, fastest_averaging
from evdesign.baselines._pdmm import PDMMRun, pdmm

__all__ = ["Averaging", "PDMMRun", "fastest_averaging", "pdmm"]
