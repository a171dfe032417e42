"""Run one design on several solvers, and compare their time, memory and accuracy."""

from evdesign.benchmarking._report import Benchmark, BenchmarkInterrupted, Trial
from evdesign.benchmarking._runner import benchmark

__all__ = ["Benchmark", "BenchmarkInterrupted", "Trial", "benchmark"]
