"""The convex designs. Each class owns a parametrized (DPP) `cvxpy.Problem`."""
