"""The look that all plots share."""

import io
import textwrap
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#6b7280"
COLOURS = (BLUE, ORANGE, GREEN, PINK, "#E69F00", "#56B4E9")


class Plot(Figure):
    """Shows itself in a notebook without pyplot, so it needs no screen and is never left open."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=90)


def png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def new_figure(
    height: float, caveat: str | None, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """The axes come as a 2-D array. A caveat is printed on the figure, to travel with it."""
    lines = textwrap.wrap(text(caveat or ""), 115)
    figure = Plot(figsize=(7.2, height + 0.15 * len(lines)), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.ravel():
        axes.spines[["top", "right"]].set_visible(False)
    if lines:
        figure.supxlabel("\n".join(lines), fontsize=8, color=ORANGE, x=0.01, ha="left")
    return figure, grid


def text(label: object, width: int = 0) -> str:
    """A label that Matplotlib will not read as mathematics."""
    plain = str(label).replace("$", r"\$").replace("`", "")
    return textwrap.fill(plain, width) if width else plain


def ratio_axis(axes: Axes, low: float, high: float, label: str) -> None:
    """A log axis with plain numbers."""
    axes.set_xscale("log")
    axes.set_xlim(low, high)
    decades = np.log10(high) - np.log10(low)
    if decades < 0.9:
        locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 3.2 else (1,), numticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.6g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.set_xlabel(text(label))


def label_rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), [text(label, 38) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
