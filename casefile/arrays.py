"""Names for the numpy array types that are used throughout."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
"""An array of numbers, most often with one for each slot."""
Flags = NDArray[np.bool_]
"""An array of truth values."""
