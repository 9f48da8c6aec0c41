"""`Neighbours`: how a probability depends on the number of occupied sites nearby."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError, choice, finite_number
from ..core.functions import UserFunction
from ..core.parameters import Parametrised, Range, Scalar, as_leaf, as_tuple, is_traced
from ..core.schedule import Schedule
from ..core.types import Numeric, Term, Values, is_array
from ..formulas.functions import text_as_function
from ..space.sites.fields import is_symbolic
from ..space.sites.geometry import Lattice
from ..space.sites.neighbourhoods import SHAPES, Neighbourhood
from .patterns import Census, Response

# An attempt reads them all, and the binomial coefficients of more would not fit in single precision.
MOST_COUNTED = 128
_FACTORS = Range(0.0)


class Factor(Parametrised):
    """One number of a response. As a module, it brings its range to fits."""

    value: Scalar = eqx.field(converter=as_leaf, metadata={"range": _FACTORS, "per_axis": False, "inline": True})


class Neighbours(Parametrised):
    """A response to the neighbourhood: p becomes p × `response[k]` for an agent with k occupied sites nearby.

    It is the `neighbours` of a [`Move`][rwjax.Move], a [`Birth`][rwjax.Birth], a [`Death`][rwjax.Death] or a
    [`Rule`][rwjax.Rule], and needs exclusion. The agent's own site is not counted. Obstacles, and what lies beyond a
    side that is not periodic, count as empty.

    Args:
        response: A factor of at least 0 for each k from 0 to the n sites of the neighbourhood. They are the
            parameters `move.neighbours.response.0` and so on. Or a formula of the occupied fraction `c` = k/n, or a
            function of it.
        radius: How far the neighbourhood reaches, in steps. It can hold 128 sites at most.
        shape: "von-neumann" for the sites within that many steps, or "moore" for the whole square or cube. On a
            square lattice with two axes, a radius of 1 gives n = 4 and n = 8.
        species: The name or names of the species that count; all unless given.
        parameters: Numbers that the formula or the function takes by name. Each is a parameter, such as
            `move.neighbours.q`, and may be traced, so a function must use plain arithmetic or `jax.numpy` on it.

    Examples:
        Each neighbour halves the chance of a move, and crowding slows births:

        >>> sticky = rw.Move(1.0, neighbours=rw.Neighbours([1, 0.5, 0.25]))
        >>> crowded = rw.Neighbours("(1 - c)^alpha", radius=2, parameters={"alpha": 2})
        >>> model = rw.LatticeModel(rw.Lattice(20), move=sticky, birth=rw.Birth(0.01, neighbours=crowded))
        >>> values = rw.parameters(model)
        >>> values["move.neighbours.response.1"], values["birth.neighbours.alpha"]
        (0.5, 2.0)
    """

    response: tuple[Factor, ...] | None
    function: Callable[..., Term] | None = eqx.field(static=True)
    neighbourhood: Neighbourhood = eqx.field(static=True)
    species: tuple[str, ...] | None = eqx.field(static=True)
    parameters: dict[str, Values | Schedule] = eqx.field(metadata={"inline": True})

    def __init__(
        self,
        response: Sequence[Numeric] | Values | str | Callable[..., Numeric],
        *,
        radius: int = 1,
        shape: str = SHAPES[0],
        species: str | Sequence[str] | None = None,
        parameters: Mapping[str, Numeric | Schedule] | None = None,
    ) -> None:
        if parameters is not None and not (
            (callable(response) or isinstance(response, str)) and isinstance(parameters, Mapping)
        ):
            raise InputError(
                "Neighbours.parameters takes a dict of numbers for a response that is a function or a formula."
            )
        # A formula or a function is kept as `function`, and a list of factors as `response`. The other is None.
        if isinstance(response, str):
            self.function = text_as_function("Neighbours.response", response, ["c"], list(parameters or ()))
        else:
            self.function = UserFunction(response) if callable(response) else None
        self.response = _factors(response) if self.function is None else None
        self.neighbourhood = Neighbourhood.of("Neighbours", radius, shape)
        self.species = None if species is None else as_tuple(species)
        if self.species == ():
            raise InputError("Neighbours.species names no species. Name one, or leave it out to count them all.")
        self.parameters = {name: as_leaf(value) for name, value in (parameters or {}).items()}

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            finite_number(f"Neighbours.parameters.{name}", value)

    def on(self, lattice: Lattice, species: Sequence[str], label: str) -> Response:
        """The response as the rule table holds it, for the mechanism or rule whose parameters begin with `label`."""
        label = f"{label}.neighbours"
        self.neighbourhood.check(lattice, label, MOST_COUNTED)
        counted = (choice(f"species under {label}:", name, species) for name in self.species or species)
        census = Census(self.neighbourhood, frozenset(species.index(name) + 1 for name in counted))
        sites = len(self.neighbourhood.steps(lattice))  # There is a factor for each count from 0 to this.
        if self.response is None:
            return Response(census, tuple(self._called(k / sites, label) for k in range(sites + 1)))
        if len(self.response) != sites + 1:
            raise InputError(
                f"{label}.response has {len(self.response)} numbers, but the neighbourhood has {sites} sites. "
                f"Give {sites + 1}: one for each number of occupied sites from 0 to {sites}."
            )
        return Response(census, tuple(factor.value for factor in self.response))

    def _called(self, fraction: float, label: str) -> Term:
        """The factor that the user's function gives at an occupied fraction: a number, or in print a symbol."""
        assert self.function is not None
        try:
            with jax.ensure_compile_time_eval():
                value = self.function(fraction, **self.parameters)
            if is_symbolic(value):
                return value
            return jnp.reshape(value, ()) if is_traced(value) else np.float64(float(value))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"The function of {label} must take the occupied fraction and its parameters, and return one number. "
                f"Use jax.numpy on the parameters, which may be traced. At {fraction:g} it failed: {error}"
            ) from error

    def check(self, lattice: Lattice, species: Sequence[str], label: str) -> None:
        """Refuse a function whose values are no factors."""
        factors = self.on(lattice, species, label).factors
        for k, factor in enumerate(factors):
            if not is_traced(factor) and not _FACTORS.holds(np.asarray(factor)):
                raise InputError(
                    f"{label}.neighbours.response must be {_FACTORS}, but it is {factor:g} at the occupied fraction "
                    f"{k}/{len(factors) - 1}. Change its formula or function."
                )


def _factors(response: object) -> tuple[Factor, ...]:
    values = as_leaf(response)
    if not is_array(values) or values.ndim != 1 or not (is_traced(values) or _FACTORS.holds(np.asarray(values))):
        raise InputError(
            f"Neighbours.response must be a list of numbers that are {_FACTORS}, or a formula or a function of the "
            f"occupied fraction, not {response!r:.200}."
        )
    if len(values) > MOST_COUNTED + 1:
        raise InputError(f"Neighbours.response has {len(values):,} numbers, but at most {MOST_COUNTED} sites count.")
    return tuple(Factor(value) for value in values)


def neighbours_field() -> Neighbours | None:
    """Declare the `neighbours` of a mechanism or a rule."""

    def checked(value: object) -> Neighbours | None:
        if not isinstance(value, Neighbours | None):
            raise InputError(f"neighbours takes Neighbours(response), not {value!r}.")
        return value

    return eqx.field(default=None, kw_only=True, converter=checked)
