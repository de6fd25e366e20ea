"""What every simulator does: toss coins, read ratios, and attach the truth to its table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesepi.errors import require_between


def with_truth(table: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    table.attrs["truth"] = {term: float(value) for term, value in truth.items()}
    return table


def log_of(option: str, ratio: float) -> float:
    require_between(option, ratio, 0)
    return float(np.log(ratio))


def coin(rng: np.random.Generator, probability: np.ndarray) -> np.ndarray:
    """One 0 or 1 for each probability."""
    return (rng.random(probability.shape) < probability).astype(np.int64)
