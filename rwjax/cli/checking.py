"""`rwjax info --check`: each executor in a process of its own, so that one that hangs or crashes spoils no other.

An *executor* is one way to run a model's events, such as native code on a CPU or a kernel on a GPU. All must give the
same bits. A `Trial` has an executor's device, a `digest` of its results, and its speed in attempted moves a second.
"""

import json
import os
import subprocess
import sys
from collections.abc import Mapping

from ..ensemble.options import EXECUTORS
from .trial import Trial

# What an executor gave, or why it gave nothing.
Outcome = Trial | str


def tried(executor: str, seconds: float) -> Outcome:
    """Try an executor in a new process for at most so many `seconds`. The sequential one is run on the CPU."""
    env = os.environ | ({"JAX_PLATFORMS": "cpu"} if executor == "sequential" else {})
    command = [sys.executable, "-m", "rwjax.cli.trial", executor]
    try:
        child = subprocess.run(command, env=env, capture_output=True, text=True, errors="replace", timeout=seconds)
    except subprocess.TimeoutExpired:
        return f"did not finish in {seconds:g} s; --time-limit allows more"
    if child.returncode < 0:
        return f"was ended by signal {-child.returncode}"
    if child.returncode:
        return f"failed: {(child.stderr.strip().splitlines() or ['it gave no reason'])[-1]}"
    return Trial(*json.loads(child.stdout.splitlines()[-1]))


def outcomes(seconds: float) -> dict[str, Outcome]:
    """Try every executor. Call it before JAX takes a device, since that reserves most of a GPU's memory."""
    return {executor: tried(executor, seconds) for executor in EXECUTORS}


def verdict(found: Mapping[str, Outcome]) -> tuple[str, bool]:
    """A line of text for each executor with advice on which to use, and whether all ran and agreed.

    The first that ran is the standard for the others. The advice is the fastest of those that agree with it.
    """
    ran = {name: trial for name, trial in found.items() if isinstance(trial, Trial)}
    standard = next(iter(ran), None)
    agreeing = {name: trial for name, trial in ran.items() if standard and trial.digest == ran[standard].digest}
    lines = []
    for name, trial in found.items():
        if isinstance(trial, Trial):
            bits = f", with {'the same bits as' if name in agreeing else 'OTHER BITS than'} {standard}"
            speed = f"{trial.attempts_a_second:.1e} attempts a second on {trial.device}"
            trial = speed if name == standard else speed + bits
        lines.append(f"{name + ':':<19}{trial}")
    if not agreeing:
        return "\n".join([*lines, "No executor ran."]), False
    best = max(agreeing, key=lambda name: agreeing[name].attempts_a_second)
    if best == "sequential" and any(trial.device != agreeing[best].device for trial in ran.values()):
        advice = "Use the CPU: set JAX_PLATFORMS=cpu."
    elif best == "sequential":
        advice = f'Use executor="{best}", which is the default here.'
    else:
        advice = f'Use executor="{best}".'
    return "\n".join([*lines, advice]), len(agreeing) == len(found)
