"""One replicate of one setting: simulate a table, then fit it by every method."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, suggestion
from bayesepi.simulation.running.estimates import Estimate, read_estimates
from bayesepi.simulation.running.isolation import claim_cpu_seconds, isolated

Simulator = Callable[..., pd.DataFrame]
Method = Callable[..., Any]

# What an unlucky sample can cause. Anything else is a fault in the code, and stops the run.
_FIT_FAILURES = (DataError, ModelError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Setting:
    label: Mapping[str, Any]  # Its columns in the results.
    simulator: Simulator  # Takes only `random_seed`.
    methods: Mapping[tuple[str, ...], Method]
    term: str
    replicates: int

    @cached_property
    def key(self) -> str:
        return _digest([self.label, self.term, list(self.methods)])


class Replicate(NamedTuple):
    key: str
    number: int
    truth: float
    estimates: list[Estimate]
    cpu_seconds: float


def run_replicates(setting: Setting, numbers: Iterable[int], seed: int) -> list[Replicate]:
    with isolated() as heard:
        return [_run_one(setting, number, seed, heard) for number in numbers]


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    # A function's own text holds its address, which changes from run to run.
    return getattr(value, "__qualname__", None) or str(value)


def _run_one(setting: Setting, number: int, seed: int, heard: list[str]) -> Replicate:
    # The stream depends on nothing else, so neither workers nor other settings can change it.
    stream = np.random.SeedSequence(seed, spawn_key=(int(_digest(setting.label), 16), number))
    data_seed, fit_seed = stream.generate_state(2).tolist()
    heard.clear()
    data = setting.simulator(random_seed=data_seed)
    from_simulator = len(heard)
    truth = _truth(data, setting.term)
    estimates = []
    for names, method in setting.methods.items():
        del heard[from_simulator:]
        found = _fit(method, data.copy(), fit_seed, names, setting.term)
        estimates += [estimate._replace(warning=heard[0] if heard else "") for estimate in found]
    return Replicate(setting.key, number, truth, estimates, claim_cpu_seconds())


def _truth(data: pd.DataFrame, term: str) -> float:
    truth = data.attrs.get("truth") if isinstance(data, pd.DataFrame) else None
    if not isinstance(truth, Mapping):
        raise ModelError(
            "The simulator must return a DataFrame with its true log ratios attached, as in "
            f'`table.attrs["truth"] = {{"{term}": math.log(2)}}`.'
        )
    if term not in truth:
        raise ModelError(f"The simulator gives no truth for `{term}`. {suggestion(term, truth)}")
    return float(truth[term])


def _fit(
    method: Method, data: pd.DataFrame, seed: int, names: tuple[str, ...], term: str
) -> list[Estimate]:
    seeded = {"random_seed": seed} if "random_seed" in inspect.signature(method).parameters else {}
    try:
        result = method(data, **seeded)
    except _FIT_FAILURES as error:
        return [Estimate(name, error=str(error) or type(error).__name__) for name in names]
    return read_estimates(result, names, term)
