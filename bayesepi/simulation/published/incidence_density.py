"""The incidence-density study of Cheung, Ma, Lam, Li & Milligan."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import bayesepi as be
from bayesepi.simulation.published.study import PublishedStudy
from bayesepi.simulation.running.performance import accuracy
from bayesepi.simulation.running.replicate import Method, Setting
from bayesepi.simulation.simulators.incidence_density import SCENARIOS, incidence_density_study

# Where every event is a case, `cases` labels a setting by about how many its population gives.
_ALL_EVENTS = [(500, 51), (1_000, 102), (2_000, 204), (4_000, 407)]
_PICKED_EVENTS = [(1_000, 50), (1_000, 100), (1_000, 200), (1_000, 400)]


def _with_wald_limits(result: Any, method: str) -> pd.DataFrame:
    """The paper gives Firth's estimate Wald limits, where a result would give profile limits."""
    se = result.se["exposure"] if result.converged else float("nan")
    return pd.DataFrame({"coef": result.coef["exposure"], "se": se}, [method])


def _conditional(data: pd.DataFrame, firth: bool) -> Any:
    result = be.ConditionalLogit("case ~ exposure", data, strata="set").fit_mle(firth=firth)
    return _with_wald_limits(result, "CLR-BR") if firth else result


def _intercept_per_set(data: pd.DataFrame) -> Any:
    result = be.Logistic("case ~ exposure", data, strata="set").fit_mle(firth=True)
    return _with_wald_limits(result, "ULR-BR")


def _unmatched(data: pd.DataFrame, more: str = "") -> Any:
    return be.Logistic(f"case ~ exposure + quantile_groups(time, 5){more}", data).fit_mle()


METHODS: dict[tuple[str, ...], Method] = {
    ("CLR",): partial(_conditional, firth=False),
    ("CLR-BR",): partial(_conditional, firth=True),
    ("ULR-BR",): _intercept_per_set,
    ("ULR-Q",): _unmatched,
}
_FURTHER_METHODS: dict[str, dict[tuple[str, ...], Method]] = {
    "fixed_time_varying": {("ULR-QL",): partial(_unmatched, more=" + quantile_trends(time, 5)")},
    "fixed_binary_match": {("ULR-Q*",): partial(_unmatched, more=" + factor")},
}


def _settings(scenario: str) -> Iterator[Setting]:
    picked = scenario.startswith(("dynamic", "fixed_censored"))
    log_ratios = [SCENARIOS[scenario].log_ratio]
    if scenario in ("fixed_decreasing", "fixed_increasing"):
        log_ratios.append(0.1)
    methods = METHODS | _FURTHER_METHODS.get(scenario, {})
    for controls, (population, cases), log_ratio in itertools.product(
        [1, 2, 4, 10], _PICKED_EVENTS if picked else _ALL_EVENTS, log_ratios
    ):
        shared: dict[str, Any] = {
            "scenario": scenario,
            "controls_per_case": controls,
            "population": population,
        }
        simulator = partial(
            incidence_density_study,
            **shared,
            cases=cases if picked else None,
            rate_ratio=math.exp(log_ratio),
        )
        label = {**shared, "cases": cases, "true_log_ratio": log_ratio}
        yield Setting(label, simulator, methods, "exposure", 100)


STUDY: PublishedStudy = PublishedStudy(
    [setting for scenario in SCENARIOS for setting in _settings(scenario)],
    [accuracy],
    finish=lambda table: table.drop(columns="truth"),
)
