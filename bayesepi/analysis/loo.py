"""Leave-one-out cross-validation by matched set or person, and comparing fits by it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayesepi.arrays import Array
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.core.problem import Problem
from bayesepi.errors import ModelError, count_of, listing, warn
from bayesepi.inference.diagnostics.checks import MAX_PARETO_K, pareto_k_limit
from bayesepi.inference.diagnostics.pareto import smooth_rows
from bayesepi.inference.evaluation import WORK_FOR_THREADS, pointwise_function
from bayesepi.likelihoods.patterns import distinct
from bayesepi.progress import progress_bar
from bayesepi.tables.display import Displayed, Section, noted
from bayesepi.tables.kinds import NUMBER
from bayesepi.threads import in_threads

# Draws times units that are held in memory at once.
_CELLS = 50_000_000
# Values that are computed together, units whose weights are smoothed together, and the most draws
# that are evaluated together.
_AT_ONCE, _UNITS_AT_ONCE, _DRAWS_AT_ONCE = 4_000_000, 64, 256


@dataclass(repr=False, eq=False)
class Loo(Displayed):
    """`elpd_i` and `pareto_k` have a value for every unit; one without information has k = 0."""

    elpd: float
    se: float
    #: The effective number of parameters.
    p: float
    elpd_i: Array
    pareto_k: Array
    #: What was left out: "set" or "person".
    unit: str
    uninformative: int
    #: How many units each value stands for.
    counts: Array
    fingerprint: dict[str, str]
    #: The largest Pareto k that this many draws make reliable.
    k_limit: float = MAX_PARETO_K

    @property
    def warning(self) -> str | None:
        unreliable = int(self.counts[self.pareto_k > self.k_limit].sum())
        if not unreliable:
            return None
        return (
            f"The estimate is unreliable for {count_of(unreliable, self.unit)}, whose Pareto k is "
            f"above {self.k_limit:.2g}: each one changes the posterior a great deal. Treat elpd as "
            "rough."
        )

    def _sections(self) -> list[Section]:
        lines = [
            f"elpd {self.elpd:,.1f} (SE {self.se:,.1f}), effective parameters {self.p:.1f}",
            f"Units: {self.counts.sum():,.0f}, of which {self.uninformative:,} carry no "
            "information.",
            self.warning or f"Every Pareto k is below {self.k_limit:.2g}.",
        ]
        return [Section(f"Leave-one-out cross-validation by {self.unit}", lines)]


class UnitValues:
    """The log-likelihood of each distinct unit. `pattern` says which one each unit is."""

    def __init__(self, problem: Problem) -> None:
        units, place = problem.units, problem.likelihood.pointwise_index
        if isinstance(units, str):
            raise ModelError(f"Leave-one-out cross-validation is not valid here: {units}.")
        self.name, self._pointwise = units.name, pointwise_function(problem.likelihood)
        self._threaded = problem.likelihood.work > WORK_FOR_THREADS
        owner = np.arange(len(place)) if units.owner is None else units.owner
        shape = (
            units.size or len(place),
            len(problem.likelihood.pointwise(problem.likelihood.start)),
        )
        sums = sparse.csr_array((np.ones(len(place)), (owner, place)), shape=shape)
        tags = np.random.default_rng(0).integers(2**40, size=(shape[1], 2)).astype(float)
        example, self.pattern = distinct((sums @ tags).T, always=True)
        self._sums, self.size = sums[example], len(example)
        self.counts = np.ones(shape[0]) if units.counts is None else units.counts

    def at(self, draws: Array, which: slice = slice(None)) -> Array:
        """Distinct units by draws."""
        sums = self._sums[which]
        values = np.empty((sums.shape[0], len(draws)))
        step = min(max(1, _AT_ONCE // sums.shape[1]), _DRAWS_AT_ONCE)

        def fill(start: int) -> None:
            values[:, start : start + step] = sums @ self._pointwise(draws[start : start + step])

        in_threads(fill, range(0, len(draws), step), worthwhile=self._threaded)
        return values


class OwnUnitValues:
    """The same from a user's potential with a value for each unit. It takes the draws' numbers."""

    def __init__(self, usual: UnitValues, function: Callable[[Array], Array]) -> None:
        self.name, self.counts, self._function = usual.name, usual.counts, function
        self.size, self.pattern = len(usual.pattern), np.arange(len(usual.pattern))

    def at(self, draws: Array, which: slice = slice(None)) -> Array:
        parts = np.array_split(draws, -(-len(draws) * self.size // _AT_ONCE))
        return np.vstack([(self._function(part) / self.counts)[:, which] for part in parts]).T


def unit_values(fit: PosteriorEstimates) -> tuple[UnitValues | OwnUnitValues, Array]:
    """The units, and what their `at` takes for each draw. An extension's own data are no units."""
    units = UnitValues(fit.require_problem("Cross-validation that was not run before saving"))
    extension = fit.sample.extension
    if extension is None or not extension.alters or extension.keeps_design:
        return units, fit.sample.flat
    graph = fit.require_graph("Cross-validation")
    if (thetas := graph.thetas()) is not None:
        return units, thetas
    if (function := graph.unit_values(len(units.pattern))) is not None:
        return OwnUnitValues(units, function), np.arange(graph.size)
    raise ModelError(
        f"Cross-validation needs each {units.name}'s log-likelihood. Put the design's likelihood "
        "in one pm.Potential, as it is or as a vector made from pointwise=True."
    )


def leave_one_out(fit: PosteriorEstimates) -> Loo:
    fit.require_support("loo")
    return fit.keep("loo", lambda: _leave_each_out(fit))


def _leave_each_out(fit: PosteriorEstimates) -> Loo:
    problem = fit.require_problem("Cross-validation that was not run before saving")
    units, draws = unit_values(fit)
    draws = draws[:: -(-len(draws) // max(1000, _CELLS // units.size))]
    found, batch = np.zeros((4, units.size)), _CELLS // len(draws)
    with progress_bar("Leaving out", units.size, None if units.size > 5000 else False) as show:
        for start in range(0, units.size, batch):
            values = units.at(draws, slice(start, start + batch))
            parts = np.array_split(values, -(-len(values) // _UNITS_AT_ONCE))
            found[:, start : start + batch] = np.hstack(
                in_threads(_leave_out, parts, worthwhile=values.size > _AT_ONCE)
            )
            show(start + len(values))
    elpd, within, k, idle = found[:, units.pattern]
    total, se = _total(elpd, units.counts)
    effective = float((within - elpd) @ units.counts)
    result = Loo(
        total,
        se,
        effective,
        elpd,
        k,
        units.name,
        int(idle @ units.counts),
        units.counts,
        problem.fingerprint(),
        pareto_k_limit(len(draws)),
    )
    if result.warning:
        warn(result.warning)
    return result


def _leave_out(values: Array) -> Array:
    """As rows: each unit's predictive density without and with itself, its k, and if it is idle."""
    top = values.max(axis=1)
    idle = top - values.min(axis=1) < 1e-12
    found = np.array([top, top, np.zeros(len(top)), idle])
    if not idle.all():
        weights, found[2, ~idle] = smooth_rows(-values[~idle])
        density = np.exp(values[~idle] - top[~idle, None])
        found[:2, ~idle] += np.log([(weights * density).sum(axis=1), density.mean(axis=1)])
    return found


def _total(values: Array, counts: Array) -> tuple[float, float]:
    total = values @ counts
    return float(total), float(np.sqrt((values - total / counts.sum()) ** 2 @ counts))


def compare(fits: Mapping[str, PosteriorEstimates]) -> pd.DataFrame:
    results = {name: leave_one_out(fit) for name, fit in fits.items()}
    names = sorted(results, key=lambda name: -results[name].elpd)
    for place, name in enumerate(names):
        for other in names[:place]:
            _require_same_data(name, results[name], other, results[other])
    best, rows = results[names[0]], []
    for rank, name in enumerate(names):
        loo = results[name]
        difference = _total(loo.elpd_i - best.elpd_i, loo.counts)
        rows.append((name, rank + 1, loo.elpd, loo.se, loo.p, *difference, loo.pareto_k.max()))
    columns = ["model", "rank", "elpd", "se", "p", "elpd_diff", "se_diff", "max_pareto_k"]
    table = pd.DataFrame(rows, columns=columns).set_index("model")
    close = table.index[1:][(-table["elpd_diff"] < np.maximum(2 * table["se_diff"], 4))[1:]]
    verdict = f"`{names[0]}` predicts best" + (
        f", but not clearly better than {listing(close)}." if len(close) else "."
    )
    caveats = [
        f"`{name}`: {w}"
        for name in names
        for w in (results[name].warning, fits[name].sample.fallback)
        if w
    ]
    return noted(
        table,
        [f"{verdict} Prediction does not say which confounders to adjust for.", *caveats],
        kinds={**dict.fromkeys(columns[1:], NUMBER), "se": NUMBER.headed("SE")},
    )


def _require_same_data(name: str, loo: Loo, other_name: str, other: Loo) -> None:
    ours, theirs = loo.fingerprint, other.fingerprint
    differing = [key for key in ours if theirs.get(key, ours[key]) != ours[key]]
    if differing:
        raise ModelError(
            f"`{name}` and `{other_name}` are fits of different data: they differ in "
            f"{listing(differing, quote='')}. Fit both to the same rows in the same order; if rows "
            "with missing values were dropped, drop them from the table first."
        )
