import argparse
import inspect
import json

import numpy as np
import pytest
from scipy import sparse

from evdesign import io
from evdesign.cli import apply as apply_command
from evdesign.cli import inspect as inspect_command
from evdesign.cli.reading import add_graph_options, add_table_options
from evdesign.filters import ARMAFilter


def run(*words):
    parser = argparse.ArgumentParser()
    subparsers = parser.add_subparsers()
    apply_command.register(subparsers)
    inspect_command.register(subparsers)
    args = parser.parse_args(map(str, words))
    args.run(args)


@pytest.fixture
def saved(tmp_path):
    """y ← y/2 + (x_a, 2 x_b), which converges to (2 x_a, 4 x_b)."""
    feedback, feedforward = sparse.diags_array([0.5, 0.5]), sparse.diags_array([1.0, 2.0])
    ARMAFilter(feedback, feedforward, rate=0.5, family="arma", labels=("a", "b")).save(
        tmp_path / "filter.npz"
    )
    return tmp_path / "filter.npz"


def test_every_keyword_of_the_readers_is_a_flag_that_defaults_to_none():
    parser = argparse.ArgumentParser()
    add_graph_options(parser)
    add_table_options(parser)
    readers = (io.read_graph, io.read_signals, io.read_matrix, io.read_response, io.read_target)
    keywords = {name for reader in readers for name in inspect.getfullargspec(reader).kwonlyargs}
    assert vars(parser.parse_args([])) == dict.fromkeys(keywords - {"nodes"})


def test_inspect_counts_and_explains(file, capsys):
    path = file("from,to,cost\na,b,2\nb,a,3\nc,c,1\n")
    run("inspect", path, "--directed", "--json")
    facts = json.loads(capsys.readouterr().out)
    assert [facts[key] for key in ("nodes", "edges", "directed", "components")] == [3, 2, True, 2]
    run("inspect", path)
    assert "not used as weights: 'cost'" in capsys.readouterr().out


def test_inspect_describes_a_filter(saved, capsys):
    run("inspect", saved, "--json")
    assert json.loads(capsys.readouterr().out)["nodes"] == 2
    with pytest.raises(ValueError, match="saved filter"):
        io.read_graph(saved)


def test_apply_matches_by_label_and_keeps_the_layout(saved, file, tmp_path, capsys):
    signals, output = file("time;b;a\nnoon;1,5;10\n"), tmp_path / "out.csv"
    run("apply", saved, signals, "-o", output, "--iterations", 1, "--json")
    assert output.read_text() == "time;b;a\nnoon;3,0;10,0\n"
    assert json.loads(capsys.readouterr().out)["signals"] == 1
    run("apply", saved, signals, "-o", output)
    np.testing.assert_allclose(io.read_signals(output, ["a", "b"]).values, [[20], [6]], rtol=1e-6)


def test_apply_does_not_overwrite_its_filter(saved, file):
    with pytest.raises(ValueError, match="would overwrite the filter"):
        run("apply", saved, file("a,b\n1,2\n"), "-o", saved)
