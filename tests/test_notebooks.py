"""Every notebook runs, and is committed as it ran."""

import re
import sys

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

from notebooks import run

each_notebook = pytest.mark.parametrize("path", run.NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def warnings(notebook):
    return [output.text for output in outputs(notebook) if output.get("name") == "stderr"]


def notebook_of(source, folder):
    path = folder / "one.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    return path


@each_notebook
def test_it_runs_at_the_reduced_size(path, request, monkeypatch):
    if "molene" in path.name:
        request.getfixturevalue("data")
    monkeypatch.setenv("EVDESIGN_QUICK", "1")
    executed = run.execute(path)
    assert not warnings(executed)
    assert pictures(executed) == pictures(nbformat.read(path, as_version=4)) > 0


@each_notebook
def test_it_is_committed_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert not warnings(notebook)
    for output in outputs(notebook):
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<![\w.])/\w+/\w+", text), "an absolute path"


def test_the_command_saves_outputs_from_this_interpreter(tmp_path, monkeypatch):
    monkeypatch.delenv("EVDESIGN_QUICK", raising=False)
    path = notebook_of("import sys; print(sys.executable)", tmp_path)
    run.main([str(path)])
    assert outputs(nbformat.read(path, as_version=4))[0].text.strip() == sys.executable


def test_a_failing_cell_raises_and_leaves_the_file(tmp_path):
    path = notebook_of("1 / 0", tmp_path)
    before = path.read_bytes()
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        run.main([str(path)])
    assert path.read_bytes() == before


def test_molene_is_skipped_without_its_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("EVDESIGN_MOLENE", str(tmp_path / "absent"))
    run.main([str(run.FOLDER / "3_molene.ipynb")])
    assert "skipped, as the Molene tables are absent" in capsys.readouterr().out
