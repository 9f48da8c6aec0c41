"""A random walk whose drift grows in time. Its values are jointly normal, so its best fit has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import rwjax as rw

STEPS = np.arange(1, 11)
TRUTH = {"drift": 5.0, "bend": 0.8}
FREE = list(TRUTH)


def _step(state, key, parameters):
    level, time = state
    mean = parameters["drift"] + parameters["boost"] + parameters["bend"] * time
    return jnp.stack([level + mean + jax.random.normal(key), time + 1])


DRIFT = rw.StepModel(_step, parameters={"drift": 3.0, "bend": 0.5, "boost": 0.0})
START, WATCH = np.zeros(2, np.float32), rw.observe.Custom("level", lambda state: state[0])


def slopes(times):
    return np.column_stack([times, times * (times - 1) / 2])


def wells(count, seed=0, boost=0.0, bend=TRUTH["bend"]):
    """Data made without the simulator."""
    walks = np.random.default_rng(seed).normal(size=(count, len(STEPS))).cumsum(axis=1)
    values = slopes(STEPS) @ [TRUTH["drift"] + boost, bend] + walks
    replicate, time = np.meshgrid(range(count), STEPS, indexing="ij")
    return pd.DataFrame({"replicate": replicate.ravel(), "time": time.ravel(), "value": values.ravel()})


def exact(data, sd=0.0, independent=False):
    """The estimates and their standard errors, by generalised least squares."""
    time, replicate = data["time"].to_numpy(), data["replicate"].to_numpy()
    noise = np.minimum.outer(time, time) * np.equal.outer(replicate, replicate) + sd**2 * np.eye(len(time))
    weighted = np.linalg.solve(np.diag(noise.diagonal()) if independent else noise, slopes(time))
    covariance = np.linalg.inv(weighted.T @ slopes(time))
    return covariance @ weighted.T @ data["value"].to_numpy(), np.sqrt(covariance.diagonal())
