"""Plots of coefficients, priors, chains and predictive checks."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.results.display import percent
from bayesepi.results.figures import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    label_rows,
    new_figure,
    ratio_axis,
    text,
)
from bayesepi.results.jeffreys import jeffreys_slice
from bayesepi.results.quantities import natural

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit
    from bayesepi.results.maximum_likelihood import MaximumLikelihood


_ABOVE: dict[str, Any] = {
    "loc": "outside upper center",
    "ncols": 3,
    "frameon": False,
    "fontsize": 9,
}


class _Intervals(NamedTuple):
    label: str
    colour: str
    #: Rows by estimate, lower and upper.
    values: Array


def forest(mle: "MaximumLikelihood", fit: "Fit | None", prob: float) -> Figure:
    description = mle._description
    quantities, wald = description.quantities(), mle.summary(prob, method="wald").to_numpy()[:, :3]
    profile, limits = np.full_like(wald, np.nan), mle._profile_if_possible(prob)
    linear = slice(len(limits))
    profile[linear] = np.column_stack(
        [wald[linear, 0], natural(limits.T, quantities.scales[linear]).T]
    )
    name = "Firth" if mle.firth else "Maximum likelihood"
    series = [
        _Intervals(f"{name}, Wald", ORANGE, wald),
        _Intervals(f"{name}, profile", GREEN, profile),
    ]
    if fit is not None:
        label = "Posterior mode" if fit.method == "map" else "Posterior"
        series.insert(0, _Intervals(label, BLUE, fit.summary(prob).to_numpy()[:, :3]))

    # A model without an exposure shows its durations, or its odds.
    ratios = np.equal(quantities.scales, "ratio")
    names = np.array(quantities.names)
    ratios &= description.focus[0] in description.names
    shown = (
        ratios
        if ratios.any()
        else np.equal(quantities.scales, "odds") | np.char.startswith(names, "duration_")
    )
    series = [
        s._replace(values=s.values[shown]) for s in series if not np.isnan(s.values[shown]).all()
    ]
    figure, grid = new_figure(1.3 + 0.5 * shown.sum(), None if fit is None else fit._caveat)
    what = description.ratio.capitalize() if description.durations is None else "Ratio"
    if not ratios.any():
        what = f"Duration in {description.durations.unit}" if description.durations else "Odds"
    _draw_intervals(
        grid[0, 0],
        names[shown].tolist(),
        series,
        f"{what}, with {percent(prob)} limits",
        bool(ratios.any()),
    )
    figure.legend(**_ABOVE)
    return figure


def prior_sensitivity(fit: "Fit", table: pd.DataFrame, prob: float) -> Figure:
    description = fit._description
    groups = list(table.groupby(level="term", sort=False))
    figure, grid = new_figure(0.95 * len(groups) + 0.3 * len(table), fit._caveat, len(groups))
    for axes, (term, rows) in zip(grid[:, 0], groups, strict=True):
        values = rows[["median", "lower", "upper"]].to_numpy()
        labels = rows.index.get_level_values(0)
        is_mle = (labels == "maximum likelihood")[:, None]
        series = [
            _Intervals("", BLUE, np.where(is_mle, np.nan, values)),
            _Intervals("", ORANGE, np.where(is_mle, values, np.nan)),
        ]
        is_ratio = term in description.names
        what = f"{description.ratio.capitalize()} for {term}" if is_ratio else str(term)
        _draw_intervals(
            axes, list(labels), series, f"{what}, with {percent(prob)} limits", is_ratio, dodge=0
        )
    return figure


def _draw_intervals(
    axes: Axes,
    labels: list[str],
    series: list[_Intervals],
    title: str,
    null: bool,
    dodge: float = 0.22,
) -> None:
    everything = np.concatenate([np.ones(int(null)), *(each.values.ravel() for each in series)])
    logs = np.log(np.clip(everything[np.isfinite(everything) & (everything > 0)], 1e-30, 1e30))
    logs = logs if logs.size else np.zeros(1)
    margin = 0.08 * np.ptp(logs) + 0.01
    low, high = np.exp([logs.min() - margin, logs.max() + margin])
    for order, (label, colour, values) in enumerate(series):
        rows = np.arange(len(labels)) + dodge * (order - (len(series) - 1) / 2)
        estimate, lower, upper = np.clip(values, low, high).T
        axes.hlines(rows, lower, upper, color=colour, linewidth=2, label=label)
        inside = (estimate > low) & (estimate < high)
        axes.plot(estimate[inside], rows[inside], "o", color=colour, markersize=5)
        # An arrowhead at the edge stands for an estimate or a limit at zero or infinity.
        for edge, marker, word in ((low, "<", "zero"), (high, ">", "infinite")):
            beyond = (np.clip(values, low, high) == edge).any(axis=1)
            axes.plot(
                np.full(beyond.sum(), edge),
                rows[beyond],
                marker,
                color=colour,
                clip_on=False,
                in_layout=False,
            )
            for row in rows[(estimate == edge) & np.isnan(lower)]:
                side, nudge = ("left", 7) if marker == "<" else ("right", -7)
                axes.annotate(
                    word,
                    (edge, row),
                    (nudge, 0),
                    textcoords="offset points",
                    ha=side,
                    va="center",
                    color=colour,
                    fontsize=8,
                )
    if null:
        axes.axvline(1, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    label_rows(axes, labels)
    ratio_axis(axes, low, high, title)


def prior_posterior(fit: "Fit", terms: list[str] | None) -> Figure:
    from scipy.stats import gaussian_kde

    fit._require_draws("This plot")
    description, draws = fit._description, fit.draws
    default = [name for name in description.focus if name in draws] or list(draws)[:6]
    names = _chosen(fit, terms, default)
    figure, grid = new_figure(0.9 + 1.9 * len(names), fit._caveat, len(names))
    for axes, name in zip(grid[:, 0], names, strict=True):
        place, values = description.names.get_loc(name), draws[name].to_numpy()
        term = description.terms[place]
        low, high = np.quantile(values, [0.001, 0.999])
        low, high = (min(low, 0), max(high, 0)) if term.scale == "ratio" else (low, high)
        points = np.linspace(low - 0.4 * (high - low), high + 0.4 * (high - low), 300)
        where = expit(points) if term.scale == "share" else np.exp(np.clip(points, -200, 200))
        bounds = fit._prior.support[:, place]
        density = gaussian_kde(values)(points) * (bounds[0] <= points) * (points <= bounds[1])
        stretch = 1 / (expit(points) * expit(-points)) if term.scale == "share" else 1
        axes.fill_between(
            where, density * stretch, color=BLUE, alpha=0.55, linewidth=0, label="Posterior"
        )
        prior, label = _prior_density(fit, place, points, density.max())
        axes.plot(where, prior * stretch, color=ORANGE, label=label)
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
        if term.scale == "share":
            axes.set(xlabel=text(f"{name}, as a share"), xlim=where[[0, -1]])
        else:
            ratio_axis(axes, where[0], where[-1], f"{name}, as {_AS[term.scale]}")
        if term.scale == "ratio":
            axes.axvline(1, color=GREY, linewidth=0.8, linestyle="--")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), **_ABOVE)
    return figure


_AS = {"ratio": "a ratio", "odds": "odds", "time": "a time", "rate": "a rate", "number": "a number"}


def _prior_density(fit: "Fit", place: int, points: Array, peak: float) -> tuple[Array, str]:
    from scipy.stats import gaussian_kde

    prior = fit._prior
    if prior.jeffreys:
        try:
            grid, curve = jeffreys_slice(fit, place)
        except ModelError:
            return np.full(len(points), np.nan), "Jeffreys' prior was not saved for this term"
        label = "Jeffreys' prior" + (", other terms at their mode" if len(prior.terms) > 1 else "")
        return 0.5 * peak * np.interp(points, grid, curve, np.nan, np.nan), f"{label} (any height)"
    if not prior.priors[place]._proper:
        allowed = points >= prior.support[0, place]
        return 0.1 * peak * allowed, "Prior (flat; any height)"
    to_coef = fit._description.to_coef
    if np.array_equal(prior.matrix[place], to_coef[place]):
        return np.exp(prior.priors[place]._log_density(points)[0]), "Prior"
    if not all(each._proper for each in prior.priors):
        return np.full(len(points), np.nan), "Prior not drawn: it follows from a flat one"
    draws = prior.draw(4000, 0, np.random.default_rng(0)) @ to_coef[place]
    return gaussian_kde(draws)(points), "Prior"


def diagnostics(fit: "Fit", terms: list[str] | None) -> Figure:
    fit._require_draws("This plot")
    description, (chains, length) = fit._description, fit._sample.theta.shape[:2]
    worst = fit.summary()["ess"][description.names].sort_values(kind="stable").index
    default = dict.fromkeys([*(name for name in description.focus[:2] if name in worst), *worst])
    names = _chosen(fit, terms, list(default)[:4])
    figure, grid = new_figure(
        0.7 + 1.4 * len(names), fit._caveat, len(names), 2, width_ratios=[2, 1], sharex="col"
    )
    diverging = fit._sample.stats.get("diverging", np.zeros((chains, length), dtype=bool))
    for (trace, rank), name in zip(grid, names, strict=True):
        values = fit.draws[name].to_numpy()
        ranks = (values.argsort().argsort() / len(values)).reshape(chains, length)
        for chain, path in enumerate(values.reshape(chains, length)):
            colour = COLOURS[chain % len(COLOURS)]
            trace.plot(path, color=colour, linewidth=0.4, alpha=0.7)
            trace.plot(np.flatnonzero(diverging[chain]), path[diverging[chain]], "kx")
            rank.hist(ranks[chain], np.linspace(0, 1, 11), histtype="step", color=colour)
        rank.axhline(length / 10, color=GREY, linewidth=0.8, linestyle="--")
        rank.set(yticks=[], ylim=(0, length / 5))
        trace.set_ylabel(text(name, 18), fontsize=9)
    grid[0, 0].set_title("Coefficient by chain: should overlap, with no drift", fontsize=9)
    grid[0, 1].set_title("Ranks by chain: should be level", fontsize=9)
    grid[-1, 0].set_xlabel("Draw")
    grid[-1, 1].set_xlabel("Rank among all draws")
    return figure


def predictive_check(fit: "Fit", table: pd.DataFrame, kind: str) -> Figure:
    figure, grid = new_figure(1.2 + 0.3 * len(table), fit._caveat if kind == "posterior" else None)
    axes, rows = grid[0, 0], np.arange(len(table))
    # Relative to the median, so that large and small counts can share an axis.
    lower, upper, observed = (
        table[name] - table["median"] for name in ("lower", "upper", "observed")
    )
    label = f"95% of counts simulated from the {kind}"
    axes.hlines(rows, lower - 0.1, upper + 0.1, color=BLUE, alpha=0.45, linewidth=7, label=label)
    axes.plot(observed, rows, "o", color=ORANGE, markersize=5, label="Observed")
    axes.axvline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    label_rows(axes, list(table.index))
    axes.tick_params(axis="y", labelsize=9)
    axes.set_xlabel("Count, less the median of the simulated counts")
    figure.legend(**_ABOVE)
    return figure


def _chosen(fit: "Fit", terms: list[str] | None, default: list[str]) -> list[str]:
    names = [terms] if isinstance(terms, str) else terms or default
    for name in names:
        fit._description.require_term(name)
    return list(names)
