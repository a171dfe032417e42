"""``python -m benchmarks.solvers``: the benchmark on growing graphs and on problem files."""

import csv

import pytest

from benchmarks.solvers.__main__ import main
from benchmarks.solvers.cases import TASKS
from evdesign.benchmarking import _runner


def rows_of(flags, folder):
    assert main([*map(str, flags), "-o", str(folder)]) == 0
    with open(folder / "solvers.csv", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_the_quick_run_covers_every_task_and_solver(in_process, tmp_path):
    rows = rows_of(["--quick"], tmp_path)
    assert [(row["problem"], row["solver"]) for row in rows] == [
        (name, solver)
        for name, task in TASKS.items()
        for solver in (task.structured, "CLARABEL", "SCS")
    ]
    for row in rows:
        assert 0 <= float(row["gap"]) <= 3e-3
        assert min(float(row[key]) for key in ("time", "second_time", "peak_mb")) > 0
    assert (tmp_path / "solvers.png").read_bytes().startswith(b"\x89PNG")


def test_a_solver_that_meets_a_limit_gets_no_larger_graph(monkeypatch, tmp_path):
    monkeypatch.setattr(_runner, "run_isolated", lambda *_: {"stopped": "time limit"})
    rows = rows_of(["--tasks", "prony", "--sizes", 8, 6, "--problems"], tmp_path)
    assert [(row["nodes"], row["status"]) for row in rows] == [("6", "time limit")] * 3


def test_problem_files_run_as_they_are_and_missing_data_are_skipped(in_process, tmp_path, capsys):
    absent, small = tmp_path / "absent.toml", tmp_path / "small.toml"
    absent.write_text('graph = "nowhere.csv"\ntarget = "consensus"')
    small.write_text('graph = "sensor:12"\ntarget = "heat:2"\norder = 2')
    flags = ["--sizes", "--problems", absent, small, "--solvers", "structured", "--also", "osqp"]
    rows = rows_of(flags, tmp_path)
    assert [(row["solver"], row["order"]) for row in rows] == [("direct", "2"), ("OSQP", "2")]
    assert "nowhere.csv" in capsys.readouterr().out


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
        main(["-o", str(tmp_path), *flags])
    assert cause in capsys.readouterr().err
