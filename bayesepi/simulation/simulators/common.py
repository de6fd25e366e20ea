"""What every simulator does: take a seed, and attach the truth to its table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, require_between, require_count

Seed = int | np.random.Generator | None


def generator(random_seed: Seed) -> np.random.Generator:
    if random_seed is not None and not isinstance(random_seed, np.random.Generator):
        require_count("random_seed", random_seed, least=0)
    return np.random.default_rng(random_seed)


def with_truth(table: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    table.attrs["truth"] = {term: float(value) for term, value in truth.items()}
    return table


def log_of(option: str, ratio: float) -> float:
    require_between(option, ratio, 0)
    return float(np.log(ratio))


def require_zero_or_between(option: str, value: float, high: float) -> None:
    if isinstance(value, bool) or value != 0:
        try:
            require_between(option, value, 0, high)
        except ModelError:
            raise ModelError(
                f"`{option}` must be a number from 0 to under {high:g}, not {value!r}."
            ) from None


def coin(rng: np.random.Generator, probability: np.ndarray) -> np.ndarray:
    """One 0 or 1 for each probability."""
    return (rng.random(probability.shape) < probability).astype(np.int64)
