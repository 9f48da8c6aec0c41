from .animation import animate as animate
from .curves import compare as compare
from .curves import sweep as sweep
from .designs import design as design
from .estimates import posterior as posterior
from .fits import fit as fit
from .overviews import overview as overview
from .snapshots import snapshot as snapshot
