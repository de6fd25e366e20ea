"""A study of a normal mean, whose bias, coverage and power are known exactly."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def normal_sample(*, size=25, mean=0.5, random_seed):
    table = pd.DataFrame({"y": np.random.default_rng(random_seed).normal(mean, 1, size)})
    table.attrs["truth"] = {"x": mean}
    return table


def result(coef, se, converged=True):
    return SimpleNamespace(
        coef=pd.Series({"x": coef}), se=pd.Series({"x": se}), converged=converged
    )


def sample_mean(data):
    return result(data["y"].mean(), len(data) ** -0.5)


def assert_near(row, column, expected):
    """Within four of its own Monte Carlo errors."""
    assert abs(row[column] - expected) < 4 * row[f"{column}_mcse"], (column, row[column], expected)
