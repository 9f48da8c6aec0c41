"""Exclusion on a strip in Mesa's cell space."""

import mesa
import numpy as np
from mesa.discrete_space import CellAgent, OrthogonalVonNeumannGrid

from .lattice import Strip


def realisation(strip: Strip, seed: int) -> np.ndarray:
    """The agents in every column at the end."""
    model = mesa.Model(rng=seed)
    random = model.random
    grid = OrthogonalVonNeumannGrid((strip.columns, strip.rows), torus=True, capacity=1, random=random)
    agents = []
    for cell in grid.all_cells:
        if strip.first <= cell.coordinate[0] < strip.last:
            agents.append(CellAgent(model))
            agents[-1].cell = cell
    left = (1 - strip.bias) / 4
    for _ in range(strip.steps * len(agents)):
        agent, u = random.choice(agents), random.random()
        step = (-1, 0) if u < left else (1, 0) if u < 0.5 else (0, -1) if u < 0.75 else (0, 1)
        target = agent.cell.connections[step]
        if target.is_empty and abs(target.coordinate[0] - agent.cell.coordinate[0]) <= 1:
            agent.cell = target
    return np.bincount([agent.cell.coordinate[0] for agent in agents], minlength=strip.columns)
