"""Plots of a fitted waiting time distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.arrays import Array
from bayesepi.core.estimates import Estimates
from bayesepi.core.quantities import Quantities
from bayesepi.designs.durations.description import durations_of
from bayesepi.designs.durations.likelihood import exposure, log_density, parts
from bayesepi.designs.durations.predictions import Durations
from bayesepi.output.masking.counts import rounded
from bayesepi.output.plots.figures import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    AnyAxes,
    mark_counts,
    new_figure,
    text,
)
from bayesepi.results.result import estimates_of
from bayesepi.tables.digits import label_text

_MOST_PATTERNS = 200
_DASHES = ("-", "--", "-.", ":")

# Each takes some twenty arrays as long as the axis.
_DRAWS_AT_ONCE = 250


def waiting_times(result: Estimates, mask_below: int | None = None, ax: AnyAxes = None) -> Figure:
    durations = durations_of(result)
    durations.require_patterns()
    mask_below = mask_below or result.description.masked_below
    figure, grid = new_figure(3.6, result.caveat, ax=ax)
    axes = grid[0, 0]
    _histogram(axes, durations, mask_below)
    places, fitted, even = _curve(result)
    axes.plot(places, fitted, color=BLUE, linewidth=2, label="Fitted")
    others = f"Of whom {durations.others}"
    axes.plot(places, even, "--", color=ORANGE, label=others)
    _finish(axes, durations)
    return figure


def distributions(
    results: Mapping[str, Estimates], aic: Mapping[str, float], mask_below: int | None, ax: AnyAxes
) -> Figure:
    """`aic` is NaN for a fit that did not converge."""
    durations = durations_of(next(iter(results.values())))
    lost = [name for name in results if np.isnan(aic[name])]
    caveat = f"Not shown, because the fit did not converge: {', '.join(lost)}." if lost else None
    figure, grid = new_figure(3.6, caveat, ax=ax)
    axes = grid[0, 0]
    _histogram(axes, durations, mask_below)
    for (name, result), colour, dashes in zip(results.items(), COLOURS, _DASHES, strict=False):
        if name not in lost:
            label = f"{name.capitalize()}, AIC {aic[name]:,.1f}"
            axes.plot(*_curve(result)[:2], dashes, color=colour, label=label)
    _finish(axes, durations)
    return figure


def distribution_functions(drugs: Mapping[str, Mapping[str, Any]], caveat: str | None) -> Figure:
    """A panel for each drug, with the gaps of each of its results."""
    columns = min(len(drugs), 2)
    rows = -(-len(drugs) // columns)
    figure, grid = new_figure(0.6 + 2.3 * rows, caveat, rows, columns, sharey=True)
    for axes, (drug, results) in zip(grid.ravel(), drugs.items(), strict=False):
        for (label, result), colour, dashes in zip(results.items(), COLOURS, _DASHES, strict=False):
            durations = durations_of(estimates_of(result))
            times = np.linspace(0, durations.window.length, 121)[1:]
            ended = 1 - result.probability_covered(times)[["estimate", "lower", "upper"]].to_numpy()
            axes.plot(times, ended[:, 0], dashes, color=colour, label=label)
            axes.fill_between(times, *ended[:, 1:].T, color=colour, alpha=0.2, linewidth=0)
        unit = durations.unit.capitalize()
        axes.set(title=text(drug, 40), xlabel=f"{unit} to the next dispensing", ylim=(0, 1.02))
        axes.margins(x=0)
    for axes in grid[:, 0]:
        axes.set_ylabel("Share of gaps that have ended")
    for axes in grid.ravel()[len(drugs) :]:
        axes.set_axis_off()
    grid[0, 0].legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def _histogram(axes: Axes, durations: Durations, mask_below: int | None) -> None:
    edges, counts, place = durations.edges, durations.histogram, _calendar(durations)[0]
    mark_counts(axes, mask_below)
    if mask_below:
        counts = rounded(counts, mask_below)
    order = slice(None, None, 1 if place(1.0) > place(0.0) else -1)
    label = "Observed" + (", rounded; small counts left out" if mask_below else "")
    heights = (counts / np.diff(edges))[order]
    axes.stairs(heights, place(edges)[order], fill=True, color=GREY, alpha=0.35, label=label)


def _curve(result: Estimates) -> tuple[Array, Array, Array]:
    """Places on the axis, the people expected there, and how many of those are spread evenly."""
    durations = durations_of(result)
    times = np.linspace(0, durations.window.length, 241)[1:]
    total = durations.histogram.sum() if durations.leaving is None else durations.people.sum()
    people = total * np.exp(-durations.trend * times)
    density, even = _fitted_density(durations, result.points(40), times)
    return _calendar(durations)[0](times), people * density, people * even


def _finish(axes: Axes, durations: Durations) -> None:
    if isinstance(durations.origin, str):
        locator = dates.AutoDateLocator()
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set(
        xlabel=_calendar(durations)[1],
        ylabel=f"{durations.population} per {durations.unit.removesuffix('s')}",
        ylim=(0, None),
    )
    axes.margins(x=0)
    axes.legend(frameon=False)


def _fitted_density(durations: Durations, draws: Array, times: Array) -> tuple[Array, float]:
    """The density averaged over the people and the draws, and the height of its even part."""
    weights = durations.counts / durations.counts.sum()
    chosen = np.arange(len(weights))
    if len(weights) > _MOST_PATTERNS:
        chosen = np.searchsorted(
            weights.cumsum(), (np.arange(_MOST_PATTERNS) + 0.5) / _MOST_PATTERNS
        )
        weights = np.full(_MOST_PATTERNS, 1 / _MOST_PATTERNS)
    predictors = durations.predictors(draws, [design[:, chosen] for design in durations.designs])
    window = durations.window
    with np.errstate(all="ignore"):
        part = parts(window, np.log(times)[:, None, None], predictors)
        density = np.exp(log_density(window, part)[0]).mean(axis=1) @ weights
    return density, float(np.exp(part.stopping).mean(axis=0) @ weights) / window.length


def _calendar(durations: Durations) -> tuple[Any, str]:
    """Where a waiting time lies on the axis, and the axis label."""
    reverse, origin = durations.others == "stopping", durations.origin
    if origin is None:
        words = "since the last dispensing" if reverse else "to the first dispensing"
        return np.asarray, f"{durations.unit.capitalize()} {words}"
    zero = dates.datestr2num(origin) + reverse if isinstance(origin, str) else origin
    kind, which = "Date" if isinstance(origin, str) else "Time", "last" if reverse else "first"
    label = f"{kind} of the {which} dispensing"
    return lambda times: zero + (-1 if reverse else 1) * np.asarray(times), label


def exposure_probability(result: Estimates, ax: AnyAxes = None) -> Figure:
    durations = durations_of(result)
    window = durations.window
    times = np.linspace(0, window.length, 121)[1:]
    figure, grid = new_figure(3.6, result.caveat, ax=ax)
    axes = grid[0, 0]
    for row in range(len(durations.typical)):
        designs = [design[:, [row]] for design in durations.typical_designs]

        def log_odds(theta: Array, designs: list[Array] = designs) -> Array:
            if theta.ndim > 1 and len(theta) > _DRAWS_AT_ONCE:
                return np.vstack([log_odds(half, designs) for half in np.array_split(theta, 2)])
            part = parts(window, np.log(times), durations.predictors(theta, designs))
            last = parts(window, np.log(times), durations.last_predictors(theta, designs))
            joint = exposure(window, part, last)
            return joint.exposed - joint.unexposed

        with np.errstate(all="ignore"):
            curve = result.estimate(
                Quantities([""] * len(times), ["share"] * len(times), log_odds), 0.95
            )
        colour = COLOURS[row % len(COLOURS)]
        axes.plot(times, curve["estimate"], color=colour, label=text(_in_words(durations, row), 45))
        axes.fill_between(
            times, curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0
        )
    axes.set(
        xlabel=f"{durations.unit.capitalize()} since the last dispensing",
        ylabel="Probability of exposure, with 95% limits",
        xlim=(0, window.length),
        ylim=(0, 1.02),
    )
    if not durations.typical.columns.empty:
        axes.legend(frameon=False, fontsize=8)
    return figure


def _in_words(durations: Durations, row: int) -> str:
    values = {name: durations.typical[name].iloc[row] for name in durations.typical}
    return ", ".join(f"`{name}` = {label_text(value)}" for name, value in values.items())
