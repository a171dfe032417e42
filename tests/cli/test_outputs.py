import os
from pathlib import Path

import pytest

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
