"""Every notebook runs, and is committed as it ran."""

import re
import sys

import nbformat
import pytest
from matplotlib import pyplot
from nbclient.exceptions import CellExecutionError

from notebooks import run

each_notebook = pytest.mark.parametrize("path", run.NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def pictures(cells):
    return [out.data["image/png"] for out in outputs(cells) if "image/png" in out.get("data", {})]


def notebook_of(source, folder):
    path = folder / "one.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    return path


@each_notebook
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_it_runs_at_the_reduced_size(path, request, monkeypatch, capfd):
    """The cells run here, since a kernel takes longer to start than they do to run."""
    if "molene" in path.name:
        request.getfixturevalue("data")
    monkeypatch.setenv("EVDESIGN_QUICK", "1")
    monkeypatch.chdir(path.parent)
    notebook, names, drawn = nbformat.read(path, as_version=4), {}, 0
    pyplot.close("all")
    with pyplot.rc_context():
        for cell in code_cells(notebook):
            exec(cell.source, names)
            for figure in map(pyplot.figure, pyplot.get_fignums()):
                figure.set_layout_engine("none")  # it would draw everything twice more
                figure.draw_without_rendering()
                pyplot.close(figure)
                drawn += 1
    assert not capfd.readouterr().err
    assert drawn == len(pictures(notebook.cells)) > 0


@each_notebook
def test_it_is_committed_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    for output in outputs(notebook.cells):
        assert output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<![\w.])/\w+/\w+", text), "an absolute path"


@each_notebook
def test_the_gallery_has_its_current_picture(path, tmp_path, monkeypatch):
    committed = run.IMAGES / f"{path.stem}.png"
    monkeypatch.setattr(run, "IMAGES", tmp_path)
    run.main(["--gallery-only", str(path)])
    assert (tmp_path / committed.name).read_bytes() == committed.read_bytes()


def test_the_command_saves_outputs_from_this_interpreter(tmp_path, monkeypatch):
    monkeypatch.delenv("EVDESIGN_QUICK", raising=False)
    path = notebook_of("import sys; print(sys.executable)", tmp_path)
    run.main([str(path)])
    assert outputs(nbformat.read(path, as_version=4).cells)[0].text.strip() == sys.executable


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
