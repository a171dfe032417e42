"""Whatever a job does in its process, the caller gets figures."""

import os
import sys
import time
import types

import numpy as np
import pytest

from evdesign.benchmarking._isolation import packed, run_isolated


def outcome(work, seconds=60, megabytes=None):
    def job():
        yield {"before": 1}
        work()
        yield {"after": 2}

    return run_isolated(packed(job), seconds, megabytes)


@pytest.mark.parametrize(
    ("work", "limits", "status", "note"),
    [
        (lambda: os.write(2, b"last words") and os._exit(3), {}, "failed", "code 3: last words"),
        (lambda: np.linalg.inv(np.zeros((2, 2))), {}, "failed", "LinAlgError"),
        (lambda: np.ones(2**57), {}, "out of memory", "allocate"),
        (lambda: (np.ones(2**25), time.sleep(30)), {"megabytes": 250}, "out of memory", "250 MB"),
        (lambda: sum(range(10**12)), {"seconds": 0.5}, "time limit", "0.5 s"),
    ],
    ids=["crash", "error", "allocation", "memory limit", "holds the interpreter's lock"],
)
def test_a_job_that_breaks_keeps_its_figures_so_far(work, limits, status, note):
    figures = outcome(work, **limits)
    assert note in figures.pop("note")
    assert figures == {"before": 1, "stopped": status}


def test_the_peak_memory_is_the_child_s_own_and_printing_does_no_harm():
    def job():
        from evdesign.benchmarking._memory import peak_megabytes

        before = peak_megabytes()
        print("a solver's log", len(np.ones(200 * 2**17)), flush=True)
        yield {"before": before, "after": peak_megabytes()}

    held = np.ones(300 * 2**17)
    figures = run_isolated(packed(job), 60)
    assert figures["before"] < held.nbytes / 2**20
    assert figures["after"] - figures["before"] == pytest.approx(200, abs=20)


def test_a_function_from_a_module_that_cannot_be_imported_is_sent_whole(monkeypatch):
    module = types.ModuleType("made_in_memory")
    exec("def job(): yield {'answer': 42}", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert run_isolated(packed(module.job, [module.job]), 60) == {"answer": 42}
