"""`python -m rwjax.cli.trial EXECUTOR`: what one executor gives for some small jobs, and how fast it is."""

import hashlib
import json
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

from .. import observe
from ..core.domain import Domain
from ..core.errors import InputError, RunError
from ..ensemble.simulate import simulate
from ..lattice.mechanisms import Move
from ..lattice.model import LatticeModel
from ..points import Birth, Death, Gaussian, Interaction
from ..points.model import PointModel
from ..space.sites.geometry import Lattice
from ..starts import Block, Positions

# So many single realisations of each model go into the digest, by which executors are compared.
_COMPARED = 32
# The speed is that of the first run to take this long.
_SECONDS = 1.0


class Trial(NamedTuple):
    device: str
    digest: str
    attempts_a_second: float


def _run(executor: str) -> Trial:
    """Run two models on an executor, which is one way to run their events, such as "sequential" or "warp".

    Returns the device, a digest of some realisations, which must be the same for all executors, and the speed of the
    walk on a lattice. Each of its agents attempts one move in a step, on average.
    """
    device, digest = jax.local_devices()[0], hashlib.sha256()
    # The review's Figure 2d, with as many realisations as fill the devices.
    lattice = Lattice((201, 51), boundary=("reflecting", "periodic"))
    walk, start, agents = LatticeModel(lattice, move=Move(1.0, bias=(0.5, 0))), Block(x=(90, 110)), 21 * 51
    size = 256 if device.platform == "cpu" else 4096 * jax.local_device_count()
    # Beside the mean, the result then has the first realisations singly, as "profile_each".
    profile = observe.Profile(realisations=_COMPARED)

    def walked(steps: int) -> np.ndarray:
        runs = simulate(walk, start, [steps], realisations=size, observe=profile, executor=executor, progress=False)
        return runs["profile_each"].to_numpy()

    digest.update(walked(4).tobytes())
    steps, seconds = 2, 0.0
    while seconds < _SECONDS:
        steps, began = steps * 2, time.perf_counter()
        walked(steps)
        seconds = time.perf_counter() - began

    # Every event of these plants depends on how floats are rounded.
    plants = PointModel(
        Domain(x=(0, 1), y=(0, 1), boundary="periodic"),
        birth=Birth(0.4, Gaussian(0.05)),
        death=Death(0.2, competition=Interaction(0.001, Gaussian(0.15))),
    )
    seedlings, counted = Positions(np.arange(40).reshape(20, 2) / 41), observe.Population(realisations=_COMPARED)
    runs = simulate(
        plants, seedlings, [5, 10], realisations=_COMPARED, observe=counted, executor=executor, progress=False
    )
    digest.update(runs["population_each"].to_numpy().tobytes())
    return Trial(device.device_kind, digest.hexdigest(), size * agents * steps / seconds)


if __name__ == "__main__":
    try:
        print(json.dumps(_run(sys.argv[1])))
    except (InputError, RunError) as error:
        sys.exit(str(error))
