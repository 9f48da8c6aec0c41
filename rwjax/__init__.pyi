from . import equations as equations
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
from .inference.fit import fit as fit
from .io.comparison import compare as compare
from .io.coordinates import read_coordinates as read_coordinates
from .io.measurements import read_measurements as read_measurements
from .io.measuring import density_profile as density_profile
from .io.measuring import mean_squared_displacement as mean_squared_displacement
from .io.measuring import start_from as start_from
from .io.results import load as load
from .io.results import save as save

__version__: str
