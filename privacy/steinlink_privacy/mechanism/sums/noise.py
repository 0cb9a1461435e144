"""Release noise: OpenDP's exact discrete Gaussian, from its own secure generator. It takes no seed."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from steinlink_core.arrays import Floats

# Clamping moves no two sums further apart, and leaves the noise room within 64 bits.
_LIMIT = 2**62


def add_noise(sums: Iterable[int], scale: int) -> Floats:
    clamped = [max(-_LIMIT, min(int(each), _LIMIT)) for each in sums]
    return np.array(discrete_gaussian(scale)(clamped), dtype=np.float64)


@lru_cache(maxsize=64)
def discrete_gaussian(scale: int) -> Any:
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="i64"), scale=float(scale))
