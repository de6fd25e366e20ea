"""The page's figures."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.agreement import LATENT_SETTING
from validation.places import DOCS

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#000000", "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"]


def _figure(rows: int, columns: int, size: tuple[float, float], **shared: bool) -> tuple:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **shared).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _save(figure: Figure, name: str) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    figure.savefig(DOCS / "images" / f"validation-{name}.png", dpi=100, metadata={"Software": None})


def latent(both: pd.DataFrame) -> None:
    titles = {
        "median_relative_bias_pct": "Median bias of the log ratio, %",
        "median_se": "Median SE",
        "coverage_pct": "Coverage, %",
        "variance_inflation": "Variance inflation",
    }
    figure, axes = _figure(1, 4, (11, 5.6), sharey=True)
    settings = both[LATENT_SETTING].drop_duplicates().itertuples(index=False)
    labels = [
        f"{gap:g} months, log σ {spread:g}, 1:{controls}" for gap, spread, controls in settings
    ]
    for panel, (measure, title) in zip(axes, titles.items(), strict=True):
        for position, (method, rows) in enumerate(both.groupby("method", sort=False)):
            y, colour = np.arange(len(rows)) + 0.16 * (position - 2), _COLOURS[position]
            error = 1.96 * rows.get(f"{measure}_mcse", 0)
            panel.errorbar(rows[measure], y, xerr=error, fmt="o", ms=3, c=colour, label=method)
            panel.plot(rows[f"{measure}_published"], y, "o", ms=7, mfc="none", c=colour)
        panel.set_xlabel(title)
        for line in range(1, len(labels)):
            panel.axhline(line - 0.5, c="0.88", lw=0.8)
    axes[0].set_yticks(range(len(labels)), labels)
    axes[0].set_ylim(len(labels) - 0.5, -0.5)
    axes[2].set_xlim(-3, 103)
    _save(figure, "latent-exposure")


def incidence(both: pd.DataFrame) -> None:
    titles = {"rmse": "RMSE", "relative_bias_pct": "Bias, %", "coverage_pct": "Coverage, %"}
    figure, axes = _figure(1, 3, (11, 4))
    for panel, (measure, title) in zip(axes, titles.items(), strict=True):
        for colour, (method, rows) in zip(
            _COLOURS, both.groupby("method", sort=False), strict=True
        ):
            points = rows[f"{measure}_published"], rows[measure]
            panel.scatter(*points, s=10, c=colour, alpha=0.6, lw=0, label=method)
        ends = both[f"{measure}_published"].agg(["min", "max"])
        panel.plot(ends, ends, c="0.6", lw=0.8, zorder=0)
        panel.set(title=title, xlabel="Published")
    axes[0].set(xscale="log", yscale="log", ylabel="Ours")
    _save(figure, "incidence-density")


def prior_event_rate(results: pd.DataFrame) -> None:
    styles = {
        "Cox": {"c": _COLOURS[0], "marker": "x", "ms": 8, "ls": ":"},  # Often under PERR's line.
        "PERR": {"c": _COLOURS[2], "marker": "."},
        "pairwise Cox": {"c": _COLOURS[1], "marker": "."},
    }
    # PERR-ALT equals pairwise Cox, except that it cannot take a second treatment.
    shown = results.query("scenario != 'variance' and method != 'PERR-ALT'")
    panels = shown.groupby(["scenario", "hidden_factor", "baseline", "censored_pct"], sort=False)
    figure, axes = _figure(3, 4, (11, 7), sharex=True, sharey=True)
    for panel, ((scenario, hidden, baseline, censored), curves) in zip(axes, panels, strict=True):
        panel.axhline(0, c="0.8", lw=0.8)
        for method, rows in curves.groupby("method", sort=False):
            panel.plot(rows["hidden_log_ratio"], rows["bias"], label=method, **styles[method])
        standard = f"{hidden}, {baseline} hazard,\n{censored}% censored"
        panel.set_title(standard if scenario == "standard" else scenario.replace("_", " "), size=10)
    figure.supxlabel("Log hazard ratio of the hidden factor", size=11)
    figure.supylabel("Bias of the log hazard ratio (the truth is 1)", size=11)
    _save(figure, "prior-event-rate")
