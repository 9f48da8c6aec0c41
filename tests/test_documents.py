"""The examples of the README, the manual and the notebooks run as they are written.

A `toml` block is saved under the name in its first line, for the `rwjax` commands of the `sh` blocks.
"""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

import rwjax as rw
from rwjax.cli import catalogue

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def examples(page):
    """The language and the text of each. A `text` block is output, or needs a cluster or an installation."""
    if page.suffix == ".ipynb":
        cells = json.loads(page.read_bytes())["cells"]
        return [("python", "".join(cell["source"])) for cell in cells if cell["cell_type"] == "code"]
    return [block for block in FENCED.findall(page.read_text(encoding="utf-8")) if block[0] != "text"]


def run_commands(text, command):
    for line in re.findall(r"(?:^|&& )rwjax (.*)", text, re.M):
        arguments, _, target = line.partition(" > ")
        outcome = command(*shlex.split(arguments))
        assert (outcome.exit_code, outcome.stderr) == (0, ""), line
        if target:
            Path(target).write_bytes(outcome.stdout_bytes)


@pytest.mark.examples
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in NOTEBOOKS + PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, command):
    names = {"__name__": "__main__"}
    for number, (language, text) in enumerate(examples(page), 1):
        if language == "python":
            exec(compile(text, f"{page.name}, example {number}", "exec"), names)
        elif language == "toml":
            name = re.match(r"# (\S+\.toml)\n", text)[1]
            assert re.search(rf"^rwjax \w+ {name}", page.read_text(encoding="utf-8"), re.M), f"Nothing runs {name}"
            Path(name).write_text(text, encoding="utf-8")
        else:
            assert language == "sh"
            run_commands(text, command)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text(encoding="utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_files_and_headings(page):
    prose = FENCED.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_a_notebook_has_the_small_outputs_that_its_script_stores(notebook):
    cells = [cell for cell in json.loads(notebook.read_bytes())["cells"] if cell["cell_type"] == "code"]
    remedy = "Run docs/scripts/notebook_outputs.py on it."
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1)), remedy
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"]), remedy
    assert notebook.stat().st_size < 150_000, remedy


def test_the_table_of_models_names_every_bundled_scenario():
    named = set(re.findall(r"`([\w-]+)`", (ROOT / "docs/models.md").read_text(encoding="utf-8")))
    assert set(catalogue.examples()) <= named


def test_the_gallery_is_what_its_script_makes():
    script = runpy.run_path(str(ROOT / "docs/scripts/gallery.py"))
    assert (ROOT / "docs/gallery.md").read_text(encoding="utf-8") == script["page"]()
    assert {path.stem for path in (ROOT / "docs/images/gallery").iterdir()} == set(catalogue.examples())


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {rw.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
