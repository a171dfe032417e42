"""The catalogue in problems/."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import evdesign as ev
from evdesign.cli import main
from evdesign.notation.specs import parse_orders

FOLDER = Path(__file__).parents[1] / "problems"
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))


@pytest.fixture
def path(name, request, tmp_path):
    """All but Molene run from a copy, which has no third-party data near it."""
    if name == "molene":
        request.getfixturevalue("data")
        return FOLDER / "molene.toml"
    return shutil.copytree(FOLDER, tmp_path / "copy") / f"{name}.toml"


def printed(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", NAMES)
def test_design_runs_the_file_as_it_is(path, capsys):
    result = printed(capsys, "design", path)
    settings = ev.load_problem(path).settings
    assert result["family"] == settings["family"]
    assert "order" in settings or "rate" in result
    assert result["bound"] <= result["nse"] < 0.2


@pytest.mark.parametrize("name", NAMES)
def test_a_sweep_runs_the_families_of_the_file(path):
    problem = ev.load_problem(path)
    assert len(parse_orders(problem.settings["orders"])) > 1
    budget = {"time_limit": 0.1} if "tev" in problem.settings["families"] else {}
    table = problem.sweep(orders=2, **budget)
    assert list(table.families) == problem.settings["families"]
    assert all(result.bound * (1 - 1e-9) <= result.nse < 1 for result in table)


@pytest.mark.parametrize(
    ("name", "graph", "target"),
    [
        ("exponential", "community256", "exponential"),
        ("lowpass", "community256", "lowpass"),
        ("consensus", "community256", "consensus"),
        ("beamforming", "sensors40", "beamformer"),
        ("molene", "molene", "wiener"),
    ],
)
def test_a_file_is_the_problem_of_the_reference_table(data, path, graph, target):
    rows = csv.DictReader((data / "reference.csv").read_text().splitlines())
    (row,) = (r for r in rows if (r["graph"], r["target"], r["order"]) == (graph, target, "4"))
    for result in ev.load_problem(path).sweep(families="fir,nv,cev", orders=4):
        assert result.nse == pytest.approx(float(row[result.family]), rel=0.01)


@pytest.mark.parametrize("name", ["tikhonov", "minnesota"])
def test_the_denoisers_solve_the_tikhonov_system(path):
    problem = ev.load_problem(path)
    noisy = np.random.default_rng(0).standard_normal(problem.graph.nodes)
    smooth = problem.design().filter.apply(noisy)
    np.testing.assert_allclose(smooth + 0.8 * (problem.shift.matrix @ smooth), noisy, atol=1e-3)


def test_the_least_squares_target_is_what_its_comment_says():
    matrix = np.random.default_rng(0).standard_normal((40, 40))
    target = ev.load_problem(FOLDER / "least_squares.toml").target
    np.testing.assert_allclose(target @ matrix, np.tile(np.eye(40)[0], (40, 1)), atol=1e-4)


def test_flags_override_a_file(capsys):
    result = printed(capsys, "design", FOLDER / "consensus.toml", "--family", "fir", "--order", 3)
    assert (result["family"], result["order"]) == ("fir", 3)
