"""A MkDocs hook for the pages that follow from other files: the README, the notebooks and the reference."""

import html
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
# The classes that have no public name, by their rows in the table of members, and the row of names that they follow.
RETURNED = {
    "An ODE": ("rwjax.continuum.ode.ODE", "Equations"),
    "A PDE": ("rwjax.continuum.pde.PDE", "Equations"),
    "A PDE's `terms()`": ("rwjax.continuum.symbolic.Terms", "Equations"),
    "A smooth learned equation": ("rwjax.continuum.smooth.Smooth", "Inference"),
    "An event's `random`": ("rwjax.steps.variates.Random", "Models of your own"),
    "An item of `compare`": ("rwjax.io.comparison.Gap", "Running"),
    "The result of `plot.animate`": ("rwjax.plot.animation.Animation", "Figures"),
}
ROW = re.compile(r"^\| (.*?) \| (`.*) \|$", re.M)


class Row(NamedTuple):
    """A row of the table of names or of members in reference.md."""

    label: str
    names: list[str]

    @property
    def title(self) -> str:
        return self.label.partition(", in ")[0].replace("`", "")

    @property
    def owner(self) -> str:
        """The module or the class that has these names."""
        if self.label in RETURNED:
            return RETURNED[self.label][0]
        found = re.search(r"(?:, in `rw\.|^`)(\w+)`$", self.label)
        return f"rwjax.{found[1]}" if found else "rwjax"


def rows(text: str) -> list[Row]:
    return [Row(label, re.findall(r"`(\w+)`", names)) for label, names in ROW.findall(text)]


def entry(path: str, members: list[str], *, public: bool) -> str:
    # With `inherited_members` true, a class without `members` would show all that it inherits, even what is private.
    options = {"members": members or False, "inherited_members": bool(members), "show_root_full_path": public}
    return f"::: {path}\n    options: {json.dumps(options)}\n"


def reference_pages() -> Iterator[tuple[str, str]]:
    names, members, _ = map(rows, (ROOT / "docs/reference.md").read_text(encoding="utf-8").split("\n## "))
    members_of = {row.owner: row.names for row in members}
    for row in names:
        paths = dict.fromkeys((f"{row.owner}.{name}" for name in row.names), True)
        paths |= {path: False for path, after in RETURNED.values() if after == row.title}
        entries = [entry(path, members_of.get(path, []), public=public) for path, public in paths.items()]
        yield f"reference/{row.title.lower().replace(' ', '-')}.md", "\n".join([f"# {row.title}\n", *entries])


def stored_output(output: dict) -> str:
    """An output that notebook_outputs.py has stored, as Markdown."""
    data = output.get("data", {})
    if "image/png" in data:
        return f'<img alt="The figure that this code draws" src="data:image/png;base64,{data["image/png"]}">'
    text = "".join(output.get("text") or data["text/plain"]).rstrip()
    return f'<pre class="output">{html.escape(text)}</pre>'


def notebook_page(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_bytes())["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            parts += [f"```python\n{source}\n```", *map(stored_output, cell["outputs"])]
        else:
            parts.append(re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", source.replace("](../docs/", "](../")))
    return "\n\n".join([*parts, f"[Download this notebook]({notebook.name}) to run it.\n"])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    sections = {
        "Notebooks": {f"notebooks/{notebook.stem}.md": notebook_page(notebook) for notebook in notebooks},
        "Reference": dict(reference_pages()),
    }
    for item in config.nav:
        for title in sections.keys() & item:
            item[title] += sections[title]
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    home = home.replace("](notebooks)", f"](notebooks/{notebooks[0].stem}.md)")
    contributing = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "](")
    own = {"index.md": home, "CONTRIBUTING.md": contributing.replace("](README.md", "](index.md")}
    for name, text in {**own, **sections["Notebooks"], **sections["Reference"]}.items():
        files.append(File.generated(config, name, content=text))
    for path in (*notebooks, ROOT / "LICENSE"):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Lead from each public name to its entry, and from the manual to the notebooks."""

    def linked(found: re.Match[str]) -> str:
        owner = rows(found[0])[0].owner
        return f"| {found[1]} | " + re.sub(r"`(\w+)`", rf"[`\1`][{owner}.\1]", found[2]) + " |"

    if page.file.src_uri != "reference.md":
        return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
    return ROW.sub(linked, markdown)
