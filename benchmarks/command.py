"""A first `rwjax run`, from the start of Python to its last file."""

import compileall
import os
import tempfile

import rwjax

from .harness import Row, in_fresh_process


def command(name: str, repeats: int) -> list[Row]:
    """With an empty cache, beside the checkout in the folder `RWJAX_OTHER`, if that is set."""

    def cold(**env: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            arguments = ["-P"] * bool(env) + ["-m", "rwjax", "run", name, "--out", f"{folder}/out"]
            return in_fresh_process(arguments, {"XDG_CACHE_HOME": f"{folder}/cache", **env})

    other = os.environ.get("RWJAX_OTHER")
    for package in [*rwjax.__path__, *([f"{other}/rwjax"] if other else [])]:
        compileall.compile_dir(package, quiet=2)  # As pip does when it installs.
    runs = [(cold(), cold(PYTHONPATH=other) if other else (None, None)) for _ in range(repeats)]
    own, theirs, label = min(run[0] for run in runs), min(run[1] for run in runs), "the other checkout" * bool(other)
    return [
        Row(f"`rwjax run {name}`, cold", own[0], "s", label, theirs[0]),
        Row("Its peak memory", own[1], "MB", label, theirs[1]),
    ]


def run(quick: bool) -> list[Row]:
    return command("exclusion", 1) if quick else command("exclusion", 2) + command("invasion", 2)
