"""Draw the figure of docs/neural.md by running the page's first example."""

import re
from pathlib import Path

import rwjax as rw

DOCS = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    names: dict[str, object] = {}
    exec(re.findall(r"^```python\n(.*?)^```", (DOCS / "neural.md").read_text(encoding="utf-8"), re.M | re.S)[0], names)
    rw.plot.posterior(names["result"]).savefig(DOCS / "images/neural-plate.png", dpi=90)
