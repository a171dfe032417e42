"""The manual's examples run, its links lead somewhere, and it agrees with the package."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import evdesign as ev
from evdesign.fitting.catalogue import FAMILIES, takers
from evdesign.fitting.options import OPTION_NAMES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of(page, "python")], ids=lambda page: page.stem
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    """A block that needs the reader's own files or cluster is marked ``py``, not ``python``."""
    (tmp_path / "problems").symlink_to(ROOT / "problems")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks_of(page, "python")), page, "exec"), {})
    pyplot.close("all")


def test_every_link_has_its_file_and_heading():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / path if path else page
            assert linked.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8").lower())
                slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{page.name} links to {path}#{anchor}"


def test_the_reference_has_every_public_name():
    listed = re.findall(r"automodule:: (.*)", "".join(page.read_text("utf-8") for page in PAGES))
    for module in map(import_module, listed):
        for name in module.__all__:
            public = getattr(module, name)
            if inspect.ismodule(public):
                assert public.__name__ in listed
            elif callable(public):
                assert public.__doc__, f"{module.__name__}.{name} has no docstring"
    assert ev.__name__ in listed


def test_the_table_of_options_is_that_of_the_package():
    section = (
        (ROOT / "docs/designing.md").read_text("utf-8").split("## Options")[1].split("\n## ")[0]
    )
    documented = {
        option: set(re.findall("`(.*?)`", families) or FAMILIES)
        for options, families in re.findall(r"(?m)^\| (`.*?) \| (.*?) \|", section)
        for option in re.findall("`(.*?)`", options)
    }
    assert documented == {option: set(takers(option)) for option in OPTION_NAMES}
