"""The convex designs. Each is a `DesignProblem`: it owns a parametrized (DPP) `cvxpy.Problem`."""

from evdesign.formulations.base import DesignProblem
from evdesign.formulations.classical_arma import ARMAProblem
from evdesign.formulations.ev_step import EVStepProblem
from evdesign.formulations.invariant import SICEVProblem, SIEVAProblem, SIEVStepProblem
from evdesign.formulations.linear import CEVProblem, FIRProblem, NVProblem
from evdesign.formulations.prony import PronyProblem, ShanksProblem
from evdesign.formulations.weights import Weights

__all__ = [
    "ARMAProblem",
    "CEVProblem",
    "DesignProblem",
    "EVStepProblem",
    "FIRProblem",
    "NVProblem",
    "PronyProblem",
    "SICEVProblem",
    "SIEVAProblem",
    "SIEVStepProblem",
    "ShanksProblem",
    "Weights",
]
