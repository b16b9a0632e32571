"""Array type aliases, and read-only copies. Docstrings give shapes in these letters:

N transmit APs, M antennas, K users, Q targets, S streams (K, then the sensing columns),
R realizations of a drop.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs cannot follow a dtype through arithmetic, so the names are for the reader.
Real = NDArray[Any]
Complex = NDArray[Any]
Integers = NDArray[Any]
Booleans = NDArray[Any]


def sealed(array: NDArray[Any]) -> NDArray[Any]:
    """A copy on top of `bytes`, which NumPy will not make writable again."""
    return np.ndarray(array.shape, array.dtype, array.tobytes())
