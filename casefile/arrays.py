"""Names for the numpy array types that are used throughout."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


Flags = NDArray[np.bool_]
