from . import observe as observe
from . import plot as plot
from .continuum.solve import solve as solve
from .core.domain import Domain as Domain
from .core.errors import InputError as InputError
from .core.errors import RunError as RunError
from .core.parameters import parameters as parameters
from .core.parameters import with_parameters as with_parameters
from .core.starts import Block as Block
from .core.starts import Density as Density
from .core.starts import Disc as Disc
from .core.starts import Positions as Positions
from .core.starts import Uniform as Uniform
from .ensemble.simulate import simulate as simulate

__version__: str
