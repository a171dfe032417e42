import io

import pytest

from evdesign.cli import main


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "ascii"])
def test_a_label_outside_the_code_page_is_escaped(tmp_path, monkeypatch, code_page):
    path = tmp_path / "graph.csv"
    path.write_text("from,to\n東,Bern\n", encoding="utf-8")
    console = io.TextIOWrapper(io.BytesIO(), code_page, write_through=True)
    monkeypatch.setattr("sys.stdout", console)
    monkeypatch.setattr("sys.stderr", console)
    assert main(["inspect", str(path)]) == 0
    assert main(["inspect", str(path), "--weight", "西"]) == 2
    shown = console.buffer.getvalue()
    assert rb"2 ('\u6771', 'Bern')" in shown
    assert rb"no column '\u897f'" in shown


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_plain_line(tmp_path, capsys):
    path = tmp_path / "graph.csv"
    path.write_text("1,2\n#2,3\n")
    assert main(["inspect", str(path)]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"evdesign: warning: {path}: skipped 1 comment")
