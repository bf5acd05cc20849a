"""The kinds of device, each in one file or package. Importing a kind here registers it."""

from . import custom as custom
from . import demand as demand
from . import generator as generator
from . import grid_connection as grid_connection
from . import load as load
from . import renewable as renewable
from . import site as site
from . import storage as storage
