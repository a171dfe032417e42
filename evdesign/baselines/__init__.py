"""The classic rivals of graph filters: iterated averaging, and distributed optimisation."""

from evdesign.baselines._averaging import Averaging, fastest_averaging
from evdesign.baselines._pdmm import PDMMRun, pdmm
from evdesign.baselines._ratio import RatioConsensus, ratio_consensus

__all__ = ["Averaging", "PDMMRun", "RatioConsensus", "fastest_averaging", "pdmm", "ratio_consensus"]
