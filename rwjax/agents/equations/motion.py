"""How agents spread in space, in the diffusion limit, and how they flow along their traits.

A jump whose displacement has the variance σ² along an axis is replaced by hops between neighbouring cells. If their
rates across a face are f forward and b backward, before a factor σ²/(2h²), the face has the diffusivity σ² f/2 ≈ σ² b/2
and the velocity σ² (f − b)/(2h). As h shrinks, that gives the drifts of a varying rate, of `accept` and of `weight`.

A `Spreading` is one mechanism's diffusivity and velocity on the faces. A mechanism is known by its `number` in the
model's list, and `ledger.checked` gives a formula's values with 0 for any that is invalid. The `ledger` adds up the
rates of change, with movement under `carried`. Its `moment` is the state at one time: each species' density of `agents`
by trait and cell, and their `totals` over the traits. A `reader` gives a formula's values in each cell, and
`beside_faces` the values below and above each face.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, i1e

from ...continuum.grid import Grid
from ...core.domain import AXES, Domain
from ...core.types import Numeric
from ...formulas.formula import Formula
from ...formulas.nodes import Node
from ...space.boxes.kernels import BALL
from ...space.sites.geometry import Lattice
from ..continuous import Flow, Force
from ..mechanisms import Jump, Move
from ..statement import key_of
from ..vocabulary import Reads
from .events import accepted, rate_of
from .ledger import Ledger
from .reading import Reader
from .structure import AGE
from .traits import DRAW
from .transport import Excluding, Free, Spreading, change

# A force is integrated over so many equal shells.
_SHELLS = 512
# Below this strength of a bias, a series gives the mean direction better than its closed form does.
_WEAK_BIAS = 0.03
# The states between two neighbouring cells at which a diffusivity is checked for its sign.
_BETWEEN = np.linspace(0, 1, 17)


def add_motion(ledger: Ledger, species: int) -> None:
    """Add all that moves one species: in space, and along its traits."""
    moment = ledger.moment
    numbers = [k for k in moment.structure.mechanisms if species in moment.among(moment.model.mechanisms[k].species)]
    for axis in moment.setting.cells.solved if moment.setting.cells else ():
        if parts := [part for number in numbers if (part := _spreading(ledger, number, species, axis))]:
            _add_in_space(ledger, species, axis, parts)
    for number in numbers:
        _note_kernel_move(ledger, number, species)
    for k, trait in enumerate(moment.traits.even):
        if trait.flows:
            _add_along_a_trait(ledger, species, k, numbers)


def _note_kernel_move(ledger: Ledger, number: int, species: int) -> None:
    """A move by a convolution is added as an event. The check of a front's width still needs its diffusivity."""
    model = ledger.moment.model
    move = model.mechanisms[number]
    if isinstance(move, Move) and ledger.moment.structure.scatters(model, move):
        _, mean_square = _lengths(ledger, number, species)
        diffusivity = rate_of(ledger, number, species).values * mean_square / (2 * model.ndim)
        ledger.diffusivities.append((species, diffusivity.min(), diffusivity.max()))


def _spreading(ledger: Ledger, number: int, species: int, axis: int) -> Spreading | None:
    """The diffusion and the drift that one mechanism gives a species along an axis, or None if it gives none.

    A Flow's noise is in Itô's sense, so one that varies in space acts as hops at the rate of the cell that is left.
    """
    moment = ledger.moment
    mechanism = moment.model.mechanisms[number]
    if isinstance(mechanism, Force):
        return _by_a_force(ledger, number, axis)
    if isinstance(mechanism, Flow) and AXES[axis] in dict((*mechanism.drifts, *mechanism.noise)):
        drift, diffusivity = _flow(ledger, moment.reader(), [number], AXES[axis], moment.state.agents[species])
        forward, backward = moment.cells.beside_faces(diffusivity, axis)
        varies = any(_varies(ledger, formula.tree) for _, formula in mechanism.noise)
        part = _of_hops(forward, backward, moment.cells.grid.spacing[axis]) if varies else Spreading(diffusivity, 0)
        return part._replace(velocity=part.velocity + _middle(*moment.cells.beside_faces(drift, axis)))
    return _by_a_jump(ledger, number, species, axis) if moment.structure.spreads(moment.model, mechanism) else None


def _middle(below: Numeric, above: Numeric) -> Numeric:
    return below if below is above else (below + above) / 2


def _varies(ledger: Ledger, tree: Node) -> bool:
    """Whether a formula varies from place to place, other than by a count of neighbours on a lattice."""
    model = ledger.moment.model
    crowds = [model.crowds[name] for name in model.vocabulary.names_in(tree, "crowd")]
    smooth = any(crowd.kernel is not None or _varies(ledger, crowd.weight.tree) for crowd in crowds)
    return smooth or bool(model.vocabulary.read_by(tree) & (Reads.PLACE | Reads.JUMP))


def _of_hops(forward: Numeric, backward: Numeric, spacing: float) -> Spreading:
    """The spreading by hops, from σ² f/2 and σ² b/2. Their harmonic mean closes a face that is closed one way."""
    both = jnp.add(forward, backward)
    return Spreading(2 * forward * backward / jnp.where(both > 0, both, 1), (forward - backward) / spacing)


def _by_a_jump(ledger: Ledger, number: int, species: int, axis: int) -> Spreading:
    """The diffusion limit of a jump along an axis: hops at its rate × `accept` × `weight`, and a bias's drift.

    With the jump's length ℓ, σ² is E[ℓ²] / ndim, and a bias adds the velocity rate × E[ℓ] × the mean direction.
    `jump.law` is the kernel or the formula of ℓ. `counts` are the numbers of neighbours for which the rate is given.
    """
    moment, cells = ledger.moment, ledger.moment.cells
    jump, rate = moment.model.mechanisms[number], rate_of(ledger, number, species)
    assert isinstance(jump, Jump)
    length, squared = _lengths(ledger, number, species)
    # The rates of hops out of each cell, up the axis and down it.
    # `accepted` is the chance that the next cell is taken, and `_selected` the factor from the weight.
    up, down = (
        rate.values * accepted(ledger, number, species, (axis, way)) * _selected(ledger, number, species, (axis, way))
        for way in (1, -1)
    )

    def across_faces(factor: Numeric) -> tuple[Numeric, Numeric]:
        return cells.beside_faces(up * factor, axis)[0], cells.beside_faces(down * factor, axis)[1]

    forward, backward = across_faces(squared / (2 * moment.model.ndim))
    formulas = [own for own in (jump.rate, jump.law, jump.weight, jump.accept) if isinstance(own, Formula)]
    if any(_varies(ledger, formula.tree) for formula in formulas):
        part = _of_hops(forward, backward, cells.grid.spacing[axis])
    else:
        part = Spreading(forward, 0)
    if jump.bias is not None:
        agents, keys = moment.state.agents[species], (f"{key_of(number)}.bias.{name}" for name in AXES)
        bias = [ledger.checked(key, rate.reader(own.tree), agents) for key, own in zip(keys, jump.bias, strict=False)]
        pushed = across_faces(length * _mean_direction(bias, axis, moment.model.space))
        part = part._replace(velocity=part.velocity + _middle(*pushed))
    return part._replace(counts=rate.counts)


def _lengths(ledger: Ledger, number: int, species: int) -> tuple[Numeric, Numeric]:
    """The mean of a jump's length, and that of its square."""
    moment = ledger.moment
    jump, space = moment.model.mechanisms[number], moment.model.space
    assert isinstance(jump, Jump)
    if isinstance(space, Lattice):
        return space.spacing, space.spacing**2
    if not isinstance(law := jump.law, Formula):
        assert law is not None
        return law.scale * law.moment(1, moment.model.ndim), law.scale**2 * law.moment(2, moment.model.ndim)
    values, weights = moment.reader().drawn({"length": law.tree})
    agents = weights * moment.state.agents[species]
    length = ledger.checked(f"{key_of(number)}.{jump.travel}", values["length"], agents, low=0)
    # The values of the formula's draws lie along the axis DRAW, with the chances `weights`.
    return (weights * length).sum(DRAW, keepdims=True), (weights * length**2).sum(DRAW, keepdims=True)


def _selected(ledger: Ledger, number: int, species: int, toward: tuple[int, int]) -> Numeric:
    """The factor by which a weight w raises a hop's rate.

    It is about w at the end over w at the start, which gives the drift 2D ∇ln w. But it is bounded where w is 0.
    """
    moment = ledger.moment
    jump = moment.model.mechanisms[number]
    if not isinstance(jump, Jump) or jump.weight is None:
        return 1.0
    key, agents = f"{key_of(number)}.weight", moment.state.agents[species]
    there, here = (
        ledger.checked(key, moment.reader().at_the_end(end)(jump.weight.tree), agents, low=0) for end in (toward, None)
    )
    return (2 * there / jnp.where(there + here > 0, there + here, 1)) ** 2


def _mean_direction(bias: list[Array], axis: int, space: Lattice | Domain | None) -> Array:
    """The mean along an axis of a unit vector e with a density proportional to exp(bias · e).

    On a lattice e is one of the nearest steps. Elsewhere the mean lies along the bias. For the strength β its length is
    tanh β on a line, I₁(β) / I₀(β) in a plane, and coth β − 1/β in space.
    """
    if isinstance(space, Lattice):
        units = space.vectors(space.directions)
        pulls = jnp.stack([sum(part * e for part, e in zip(bias, unit, strict=True)) for unit in units])
        odds = jnp.exp(pulls - pulls.max(axis=0, keepdims=True))
        return sum(own * unit[axis] for own, unit in zip(odds, units, strict=True)) / odds.sum(axis=0)
    ndim, squared = len(bias), sum(part**2 for part in bias)
    strength = jnp.sqrt(jnp.maximum(squared, _WEAK_BIAS**2))
    if ndim == 2:
        cosine = i1e(strength) / i0e(strength)
    else:
        cosine = jnp.tanh(strength) if ndim == 1 else 1 / jnp.tanh(strength) - 1 / strength
    # The length over β, to second order in β.
    series = (1 - squared / (ndim * (ndim + 2))) / ndim
    return bias[axis] * jnp.where(squared > _WEAK_BIAS**2, cosine / strength, series)


def _by_a_force(ledger: Ledger, number: int, axis: int) -> Spreading:
    """The drift by a force: −∇(W ∗ n), where the potential W(r) is the integral of the force from r to its reach.

    n is the density of the partners. The force is read at the middle of each shell, and `work` is its integral over the
    shell. `weights` is W at each offset between cells, times a cell's volume. By parts, the integral of W over space is
    Σ work × the volume of the ball within the shell, where `BALL` is the volume at radius 1.
    """
    moment, cells, ndim = ledger.moment, ledger.moment.cells, ledger.moment.model.ndim
    force = moment.model.mechanisms[number]
    assert isinstance(force, Force)
    edges = np.linspace(0, force.reach, _SHELLS + 1)
    radii = (edges[1:] + edges[:-1]) / 2
    # The radii lie along DRAW, the arrays' axis for a formula's random draws, which serves here for the shells.
    pushes = moment.reader().given({"r": moment.traits.along(DRAW, radii)})(force.formula.tree)
    # The last argument is the agents for whom an invalid value would matter, which here is all of them.
    pushes = ledger.checked(f"{key_of(number)}.formula", pushes, moment.traits.in_space(moment.everyone.sum()))
    work = jnp.broadcast_to(pushes.ravel(), radii.shape) * edges[1]
    potential = jnp.append(jnp.cumsum(work[::-1])[::-1], 0)
    # The offsets are those of the grid `fine`, which has cells along every axis. The first is 0.
    distances = np.sqrt(sum(np.asarray(offset) ** 2 for offset in cells.convolution.offsets()))
    weights = jnp.interp(distances, edges, potential) * np.prod(cells.fine.spacing)
    # An agent's own cell makes up the potential's integral, so that a force within one cell still acts as a pressure.
    weights = weights.at[(0,) * ndim].add((work * BALL[ndim] * radii**ndim).sum() - weights.sum())
    partners = moment.summed(moment.totals, force.partner)
    below, above = cells.beside_faces(cells.convolved(cells.convolution.transformed(weights), partners), axis)
    return Spreading(0, (below - above) / cells.grid.spacing[axis])


def _flow(ledger: Ledger, reader: Reader, numbers: list[int], name: str, agents: Numeric) -> tuple[Numeric, Numeric]:
    """The drift and the diffusivity that some Flows give to a coordinate or a trait."""
    drift: Numeric = 0
    diffusivity: Numeric = 0
    for number in numbers:
        flow, key = ledger.moment.model.mechanisms[number], key_of(number)
        if isinstance(flow, Flow) and (formula := dict(flow.drifts).get(name)):
            drift = drift + ledger.checked(f"{key}.drifts.{name}", reader.averaged(formula.tree), agents)
        if isinstance(flow, Flow) and (formula := dict(flow.noise).get(name)):
            variance = reader.averaged(Node("*", (formula.tree, formula.tree)))
            diffusivity = diffusivity + ledger.checked(f"{key}.noise.{name}", variance, agents) / 2
    return drift, diffusivity


def _add_in_space(ledger: Ledger, species: int, axis: int, parts: list[Spreading]) -> None:
    """Add the flux of a species along one axis, from all the `parts` that spread it, and note its diffusivity.

    With exclusion the flux also depends on all the other agents: by species if a rate counts neighbours, and otherwise
    on their sum. The `law` gives the flux, and its `diffusion` the matrix that multiplies the gradients of the
    `densities`. `offset` is how far beyond an absorbing side the density is 0.
    """
    moment, cells = ledger.moment, ledger.moment.cells
    own, offset = moment.state.agents[species], cells.carrier.wall_offset(axis)
    law, densities = Excluding(parts, offset, species=species) if moment.model.exclusion else Free(parts), [own]
    if moment.model.exclusion and (len(moment.totals) > 1 or moment.traits.axes):
        others = [total - own * (k == species) for k, total in enumerate(moment.totals)]
        densities += others if law.has_counts else [moment.everyone - own]
    # `change` is minus the divergence of the first density's flux. A face beside an obstacle is not `passable`.
    ledger.carried[species] += change(law, cells.grid, axis, moment.t, densities, cells.passable(axis))

    # The diffusivity of the agents as a whole, which adhesion can make negative.
    sides = [cells.beside_faces(density, axis) for density in densities]
    found = []
    for share in _BETWEEN if law.has_counts else [0.5]:
        between = [jnp.maximum(below + share * (above - below), 0) for below, above in sides]
        row = law.diffusion(between, (), moment.t, axis)[0]
        weighted = sum(entry * density for entry, density in zip(row, between, strict=True))
        found.append(jnp.where(between[0] > 0, weighted / jnp.where(between[0] > 0, between[0], 1), 0))
    ledger.diffusivities.append((species, jnp.stack(found).min(), jnp.stack(found).max()))


def _add_along_a_trait(ledger: Ledger, species: int, k: int, numbers: list[int]) -> None:
    """Add the flux of a species along the k-th trait, from the Flows among the mechanisms with these `numbers`.

    By Itô's rule the flux is drift × n − ∂(D n), which is (drift − ∂D) n − D ∂n. Lengths are counted in the trait's
    cells. A drift or a diffusivity that is the int 0 is absent. Nothing passes the ends of the range, but what would is
    noted in `ledger.beyond`. `position` is the trait's axis in the arrays, and `index` has its cells with each end
    repeated, so that every face has a cell on both sides. Age has the drift 1.
    """
    moment, traits = ledger.moment, ledger.moment.traits
    # `even` has the traits that are cut into equal cells. `in_space` pads an array's shape to all the axes.
    trait, position, own = traits.even[k], traits.positions[k], moment.state.agents[species]
    index = np.arange(-1, trait.cells + 1).clip(0, trait.cells - 1)

    def on_faces(values: Numeric) -> Numeric:
        """With the trait as the last axis."""
        return values if isinstance(values, int) else jnp.moveaxis(values, position, -1)

    at_faces = moment.reader().given({trait.name: traits.along(position, trait.edges)})
    # An invalid value at a face matters only if there are agents on both its sides. `agents` serves for that check.
    agents = jnp.minimum(own.take(index[:-1], position), own.take(index[1:], position))
    drift, diffusivity = (1.0, 0) if trait.name == AGE else _flow(ledger, at_faces, numbers, trait.name, agents)
    velocity: Numeric = drift if isinstance(drift, int) else traits.in_space(drift) / trait.spacing
    if not isinstance(diffusivity, int):
        within = jnp.broadcast_to(_flow(ledger, moment.reader(), numbers, trait.name, own)[1], own.shape)
        velocity = velocity - jnp.diff(within.take(index, position), axis=position) / trait.spacing**2
        diffusivity = diffusivity / trait.spacing**2
    if isinstance(velocity, int):
        return
    velocity, diffusivity, density = on_faces(velocity), on_faces(diffusivity), jnp.moveaxis(own, position, -1)
    line = Grid(Domain(x=(0, trait.cells)), (trait.cells,))
    found = change(Free([Spreading(diffusivity, velocity)]), line, 0, moment.t, [density])
    ledger.carried[species] += jnp.moveaxis(found, -1, position)
    for end, outward in ((0, -1), (-1, 1)):
        leaving = jnp.asarray(jnp.maximum(outward * velocity, 0) + diffusivity)[..., end]
        ledger.beyond = ledger.beyond.at[k, end].add((leaving * abs(density[..., end])).sum())
