"""The solver benchmark: its figures are right, and no failure ends a run."""

import csv
import os
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import evdesign as ev

pytest.importorskip("psutil")

from benchmarks.solvers import __main__ as command
from benchmarks.solvers import runner
from benchmarks.solvers.instances import catalogue, growing, sensor_instance
from benchmarks.solvers.isolation import Limits, run_isolated
from benchmarks.solvers.plot import draw
from benchmarks.solvers.runner import Row, run, with_gaps
from benchmarks.solvers.tables import catalogue_digest, markdown_line
from benchmarks.solvers.tasks import TASKS

ROOT = Path(__file__).parents[1]
SMALL = sensor_instance(8)


def rows_of(sources, solvers, **limits):
    return [row for group in run(sources, solvers, Limits(**limits)) for row in group]


def read_rows(folder):
    with open(folder / "solvers.csv", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def solved(name, solver, instance=SMALL):
    task = TASKS[name](instance, solver)
    task.build()
    return task, task.solve()


def test_the_quick_run_covers_every_task_and_solver(tmp_path):
    line = [sys.executable, "-m", "benchmarks.solvers", "--quick", "-o", tmp_path]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=True)
    rows = read_rows(tmp_path)
    series = [row for row in rows if row["problem"] == "sensor"]
    assert {(row["task"], row["solver"]) for row in series} == {
        ("cev", "direct"), ("prony", "admm"), ("ev-step", "block"),
        *((task, solver) for task in TASKS for solver in ("CLARABEL", "SCS")),
    }  # fmt: skip
    for row in series:
        assert row["status"] == "optimal"
        assert 0 <= float(row["gap"]) <= 3e-3
        assert float(row["violation"]) == 0
        assert min(float(row[key]) for key in ("first_wall_s", "repeat_cpu_s", "peak_mb")) > 0
        if row["solver"].isupper():
            assert 0 < float(row["compile_cpu_s"]) < float(row["first_cpu_s"])
            assert float(row["raw_violation"]) < 1e-4
    assert "| ev-step | least_squares | 40 | block | optimal |" in done.stdout
    assert (tmp_path / "solvers.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir(tmp_path)) == ["solvers.csv", "solvers.png"]


def test_the_objectives_are_those_of_the_library():
    energy = np.sum(SMALL.target**2)
    for name, solver in ("cev", "direct"), ("ev-step", "block"):
        task, result = solved(name, solver)
        assert task.objective(result.filter) == pytest.approx(result.nse)
    task, result = solved("prony", "CLARABEL")
    value = task.formulation.problem.value
    assert task.objective(result.filter) == pytest.approx(value / energy**0.5, rel=1e-4)
    task, result = solved("cev-l1", "CLARABEL")
    size = sum(np.abs(matrix.data).sum() for matrix in result.filter.readout)
    assert task.objective(result.filter) == pytest.approx(result.nse + 1e-3 * size / energy)


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize("target", [SMALL.target, np.full((8, 8), 1 / 8)], ids=["lowpass", "mean"])
def test_the_repeat_is_another_problem_on_the_same_compiled_model(name, target):
    task, first = solved(name, "CLARABEL", replace(SMALL, target=target))
    compiled = task.formulation.problem._cache.param_prog
    change = task.solve_again().filter.to_dense() - first.filter.to_dense()
    assert np.abs(change).max() > 1e-5
    assert task.formulation.problem._cache.param_prog is compiled


def test_violations_are_measured_on_the_weights():
    task, result = solved("prony", "CLARABEL")
    fitted = result.filter
    too_large = ev.ARMAFilter(
        fitted.feedback * 0.9 / fitted.rate, fitted.feedforward, rate=0.1, family="ev-arma"
    )
    assert task.violation(too_large) == pytest.approx(0.9 - SMALL.delta)
    far = ev.FIRFilter(8, family="cev", readout=[sparse.csr_array(np.full((8, 8), 0.25))])
    assert TASKS["cev"](SMALL, "direct").violation(far) == 0.25
    task.formulation.problem.var_dict["feedback"].value *= 2
    assert task.raw_violation() == pytest.approx(SMALL.delta, rel=1e-5)


def test_the_gap_is_to_the_best_feasible_answer():
    row = Row("prony", "sensor", 8, None, "SCS", "optimal", objective=2.0, violation=0.0)
    cheat, failure = replace(row, objective=1.0, violation=0.1), Row("prony", "sensor", 8, 1, "X")
    rows = with_gaps([row, replace(row, objective=3.0), cheat, failure])
    assert [row.gap for row in rows] == [0, 0.5, -0.5, None]
    assert with_gaps([row, failure])[0].gap is None


def test_a_wrong_solver_is_a_row_and_the_run_goes_on():
    unknown, unsuitable, good = rows_of(growing(["prony"], [6]), ["nonesuch", "osqp", "ADMM"])
    assert (unknown.status, unsuitable.status, good.status) == ("refused", "failed", "optimal")
    assert "unknown solver" in unknown.note
    assert "OSQP" in unsuitable.note


def test_another_installed_solver_can_be_named(tmp_path):
    flags = ["--tasks", "cev-l1", "--sizes", "6", "--problems", "--also", "osqp"]
    assert command.main([*flags, "-o", str(tmp_path)]) == 0
    rows = read_rows(tmp_path)
    assert [row["solver"] for row in rows] == ["CLARABEL", "SCS", "OSQP"]
    assert float(rows[-1]["gap"]) < 1e-5


def test_a_size_that_the_library_refuses_is_a_row():
    (row,) = rows_of(growing(["prony"], [100]), ["CLARABEL"])
    assert row.status == "refused"
    assert "too large" in row.note


@pytest.mark.parametrize(
    ("limits", "status"), [({"seconds": 1e-3}, "time limit"), ({"megabytes": 1}, "out of memory")]
)
def test_a_limit_is_a_row_and_skips_the_larger_sizes(limits, status):
    rows = rows_of(growing(["prony"], [80, 64]), ["SCS"], **limits)
    assert [(row.nodes, row.status) for row in rows] == [(64, status), (80, "skipped")]
    assert rows[1].note == f"{status} at 64 nodes"
    draw(rows, Limits(**limits)).draw_without_rendering()


@pytest.mark.parametrize(
    ("job", "reason", "note"),
    [
        (partial(os._exit, 3), "failed", "code 3"),
        (partial(np.linalg.inv, np.zeros((2, 2))), "failed", "LinAlgError"),
        (partial(np.ones, 2**57), "out of memory", "allocate"),
    ],
)
def test_a_job_that_breaks_is_reported(job, reason, note):
    figures = run_isolated(job, Limits())
    assert figures["stopped"] == reason
    assert note in figures["note"]


def test_a_job_that_only_waits_is_stopped():
    figures = run_isolated(partial(time.sleep, 600), Limits(seconds=0.1))
    assert figures["stopped"] == "time limit"


def test_the_peak_memory_is_that_of_the_case_alone():
    def peak(megabytes):
        # The job fills an array, frees it and yields nothing.
        arrays = map(np.ones, [megabytes * 2**17])
        return run_isolated(partial(filterfalse, len, arrays), Limits())["peak_mb"]

    assert peak(200) - peak(1) == pytest.approx(200, abs=20)


def test_a_limit_in_the_repeat_keeps_the_first_solve(monkeypatch):
    def first_only(job, limits):
        return next(job()) | {"stopped": "time limit", "peak_mb": 1.0}

    monkeypatch.setattr(runner, "run_isolated", first_only)
    (row,) = rows_of(growing(["cev"], [6]), ["structured"])
    assert (row.status, row.repeat_status, row.repeat_cpu_s) == ("optimal", "time limit", None)
    assert "time limit" in markdown_line(row)


def test_problem_files_set_the_options_and_missing_data_are_skipped(tmp_path):
    (tmp_path / "absent.toml").write_text('graph = "nowhere.csv"\ntarget = "consensus"')
    (tmp_path / "ring.toml").write_text('graph = "sensor:12"\ntarget = "heat:2"\norder = 2')
    absent, ring = rows = rows_of(catalogue(["cev"], sorted(tmp_path.iterdir())), ["structured"])
    assert absent.status == "skipped"
    assert "nowhere.csv" in absent.note
    assert ring.objective == pytest.approx(ev.load_problem(tmp_path / "ring.toml").design().nse)
    assert "| cev | direct | skipped | " in catalogue_digest(rows)


def test_ctrl_c_keeps_the_rows_so_far(tmp_path, monkeypatch):
    def interrupted_at_eight(job, limits):
        if job.args[1].shift.nodes == 8:
            raise KeyboardInterrupt
        return run_isolated(job, limits)

    monkeypatch.setattr(runner, "run_isolated", interrupted_at_eight)
    assert (
        command.main(["--sizes", "6", "8", "--solvers", "structured", "-o", str(tmp_path)]) == 130
    )
    assert [row["nodes"] for row in read_rows(tmp_path)] == ["6"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--time-limit", "0"], "positive"),
        (["--sizes", "1"], "at least 2"),
        (["--sizes", "--problems"], "nothing to run"),
        (["--quick", "-o", __file__], "exists"),
    ],
)
def test_bad_flags_are_named(flags, cause, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(["-o", str(tmp_path), *flags])
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("nodes", "phase", "solver"),
    [(16, 1, "CLARABEL"), (17, 1, "admm"), (8, 1j, "CLARABEL"), (9, 1j, "admm")],
)
def test_auto_switches_where_the_docs_say(nodes, phase, solver):
    instance = sensor_instance(nodes)
    result = ev.formulations.PronyProblem(instance.shift).solve(phase * instance.target, 0.2)
    assert result.solver == solver
