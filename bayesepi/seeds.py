"""From a user's `random_seed` to random numbers."""

import secrets

import numpy as np

from bayesepi.errors import require_count

Seed = int | np.random.Generator | None


def generator(random_seed: Seed) -> np.random.Generator:
    if isinstance(random_seed, np.random.Generator | None):
        return np.random.default_rng(random_seed)
    return np.random.default_rng(definite_seed(random_seed))


def definite_seed(random_seed: int | None) -> int:
    """The seed given, or else a fresh one that a result can record."""
    if random_seed is None:
        return secrets.randbits(31)
    require_count("random_seed", random_seed, least=0)
    return int(random_seed)
