"""The convex designs. Each class owns a parametrized (DPP) `cvxpy.Problem`."""

from evdesign.formulations.linear import CEVProblem, FIRProblem, NVProblem
from evdesign.formulations.weights import Weights

__all__ = ["CEVProblem", "FIRProblem", "NVProblem", "Weights"]
