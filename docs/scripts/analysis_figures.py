"""Draw the figures of docs/analysis.md by running the page's own examples."""

import re
from pathlib import Path

import rwjax as rw

DOCS = Path(__file__).resolve().parents[1]
FIGURES = {
    "front": (rw.plot.front, "found"),
    "states": (rw.plot.steady_states, "diagram"),
    "dispersion": (rw.plot.dispersion, "waves"),
    "sensitivity": (rw.plot.sensitivity, "indices"),
}

if __name__ == "__main__":
    names: dict[str, object] = {}
    for example in re.findall(
        r"^```python\n(.*?)^```", (DOCS / "analysis.md").read_text(encoding="utf-8"), re.M | re.S
    ):
        exec(example, names)
    for name, (draw, result) in FIGURES.items():
        draw(names[result]).savefig(DOCS / f"images/analysis-{name}.png", dpi=90)
