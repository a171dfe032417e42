"""Structured solvers: faster ways to the optima that the formulations define."""
