"""The pictures that the manual's own examples draw.

If an example saves `NAME.png` and its page shows `images/NAME.webp`, this runs the page as far as that example and
stores the picture. Run `python docs/scripts/page_figures.py`, or name the pages that have changed, such as `agents.md`.
"""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
# In pixels. It is about that of the site's text.
WIDTH = 900


def draw(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    names = [name for name in re.findall(r'savefig\("([\w-]+)\.png"', text) if f"(images/{name}.webp)" in text]
    if not names:
        return
    examples = EXAMPLE.findall(text)
    last = max(k for k, example in enumerate(examples) if f'"{names[-1]}.png"' in example)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("examples.py").write_text("\n".join(examples[: last + 1]), encoding="utf-8")
        runpy.run_path("examples.py")
        for name in names:
            with Image.open(f"{name}.png") as picture:
                small = picture.convert("RGB")
            small.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
            small.save(DOCS / f"images/{name}.webp", quality=80, method=6)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(DOCS.glob("*.md")):
        draw(DOCS / name)
