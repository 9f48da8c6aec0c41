"""The base of the models whose agents have coordinates in a box."""

import equinox as eqx

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.parameters import is_traced, parameters
from ..ensemble.process import Model
from ..starts import StartLike


def as_box(domain: Domain) -> Domain:
    if not isinstance(domain, Domain):
        raise InputError(f"The first argument is a Domain, such as Domain(x=(0, 1), y=(0, 1)), not {domain!r}.")
    if domain.absorbs:
        raise InputError('This model has no absorbing sides. Make the boundary "periodic" or "reflecting".')
    return domain


class BoxModel(Model[StartLike]):
    """Agents in a periodic or reflecting box."""

    domain: Domain = eqx.field(static=True, converter=as_box)
    """The box that holds the agents."""

    def refuse_traced(self, start: StartLike) -> None:
        if is_traced((self, start)):
            name = type(self).__name__
            raise InputError(f"A {name} cannot be planned under jit, vmap or grad. Use sweep= to vary its parameters.")

    def _heading(self) -> str:
        return f"{type(self).__name__} in {self.domain.ndim}D"

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in parameters(self).items())
        return f"{self._heading()}: {values}" if values else self._heading()
