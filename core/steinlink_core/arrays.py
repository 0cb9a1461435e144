"""Array types shared by all packages."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


def unit(vector: Floats) -> Floats:
    """`vector` scaled to length one; the zero vector stays zero."""
    length = float(np.linalg.norm(vector))
    return vector / length if length > 0 else np.zeros_like(vector)
