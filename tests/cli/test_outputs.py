import os
from pathlib import Path

import pytest

from evdesign.cli import main
from evdesign.cli.outputs import check_outputs


@pytest.fixture
def graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "graph.csv").write_text("a,b\n")
    return tmp_path / "graph.csv"


@pytest.mark.parametrize("name", ["graph.csv", "folder/../graph.csv", "soft.csv", "hard.csv"])
def test_no_name_of_an_input_is_overwritten(graph, name):
    Path("soft.csv").symlink_to(graph)
    Path("hard.csv").hardlink_to(graph)
    with pytest.raises(ValueError, match="would overwrite the signal covariance"):
        check_outputs(["new.npz", name], {"signal_covariance": graph})
    with pytest.raises(ValueError, match="would overwrite the target"):
        check_outputs([graph], {"target": ["lowpass:0.25", name]})


def test_two_outputs_need_two_files(graph):
    with pytest.raises(ValueError, match="another output"):
        check_outputs(["new.png", "folder/../new.png"], {})


def test_only_the_files_at_risk_are_refused(graph):
    inputs = {"graph": "sensor:40", "target": "consensus", "samples": None, "signals": os.devnull}
    check_outputs([graph, "consensus", None, os.devnull, os.devnull], inputs)
    with pytest.raises(ValueError, match="it is a folder"):
        check_outputs(["folder"], inputs)


FILES = {
    "graph.csv": "from,to\na,b\nb,c\n",
    "places.csv": "id,x,y\na,0,0\nb,1,0\nc,2,0\n",
    "samples.csv": "a,b,c\n1,2,3\n2,1,0\n",
    "covariance.csv": "1,0,0\n0,1,0\n0,0,1\n",
    "problem.toml": 'graph = "graph.csv"\npositions = "places.csv"\ntarget = "wiener"\n'
    'samples = "samples.csv"\ncovariance = "covariance.csv"\n',
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    "command", ["design --order 1 -o link.npz", "sweep --orders 1 --plot link.png"]
)
def test_a_command_spares_its_problem_file_and_the_files_that_it_names(
    graph, capsys, command, name
):
    for path, content in FILES.items():
        Path(path).write_text(content)
    verb, *flags = command.split()
    Path(flags[-1]).symlink_to(name)
    assert main([verb, "problem.toml", *flags]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert Path(name).read_text() == FILES[name]
