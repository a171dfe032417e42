import gc
import pickle

import pytest

from evdesign.benchmarking import _runner


@pytest.fixture
def in_process(monkeypatch):
    """Run each solver here. A new interpreter takes far longer than these small problems."""

    def run_here(job, seconds, megabytes):
        return {name: value for figures in pickle.loads(job)() for name, value in figures.items()}

    monkeypatch.setattr(_runner, "run_isolated", run_here)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    return run_here
