"""Take a filter to a real network. It needs NumPy and SciPy only. See docs/deployment.md."""

from evdesign.deploy._simulation import Simulation, simulate

__all__ = ["Simulation", "simulate"]
