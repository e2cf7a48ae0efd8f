"""Random generators that leave NumPy's global state alone."""

import zlib

import numpy as np

from pymanopt_mc.errors import check_count

RandomState = int | np.random.Generator | np.random.RandomState | None


def generator(random_state: RandomState, purpose: str) -> np.random.Generator:
    """Return a generator for one purpose.

    Each purpose has a stream of its own, so that a random start with seed 0 is not the very matrix
    that someone drew with seed 0.
    """
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if random_state is None:
        return np.random.default_rng()
    return np.random.default_rng(
        [check_count("random_state", random_state), zlib.crc32(purpose.encode())]
    )
