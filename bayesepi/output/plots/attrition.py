"""The attrition as a flow diagram."""

import pandas as pd
from matplotlib.figure import Figure

from bayesepi.core.description import Description
from bayesepi.errors import listing
from bayesepi.output.masking import masked, require_threshold
from bayesepi.output.plots.figures import BLUE, GREY, AnyAxes, new_figure, text
from bayesepi.tables.attrition import COUNTS, GIVEN, attrition_frame

_LINE, _PADDING, _GAP = 0.17, 0.16, 0.3  # In inches.


def flow_diagram(
    description: Description, mask_below: int | None = None, ax: AnyAxes = None
) -> Figure:
    """Steps that leave the counts as they were are not drawn."""
    require_threshold(mask_below)
    steps = attrition_frame(description.attrition)
    counts = steps[[kind for kind in COUNTS if kind in steps]]
    same_table = steps["table"] == steps["table"].shift()
    lost = -counts.diff().where(same_table)
    drawn = counts.notna().any(axis=1) & (~same_table | (lost.fillna(0) != 0).any(axis=1))
    shown = masked(steps, mask_below)
    boxes = []
    for place in steps.index[drawn]:
        table, step = steps.loc[place, ["table", "step"]]
        title = str(table).capitalize() if step == GIVEN else step
        remaining = ", ".join(description.counts(shown.loc[place]))
        # Rounded counts do not subtract exactly, so no loss is given beside them.
        loss = "" if mask_below else _loss(description, lost.loc[place])
        boxes.append((f"{text(title, 75)}\n{remaining}", loss))

    heights = [_PADDING + _LINE * (words.count("\n") + 1) for words, _ in boxes]
    total = sum(heights) + _GAP * (len(boxes) - 1)
    rounded = f"Counts are rounded to a multiple of {mask_below}." if mask_below else None
    figure, grid = new_figure(total + 0.2, rounded, ax=ax)
    axes, top = grid[0, 0], 0.0
    axes.set(xlim=(0, 1), ylim=(total + 0.02, -0.02))
    axes.set_axis_off()
    for (words, loss), height in zip(boxes, heights, strict=True):
        if top:
            axes.annotate(
                "",
                (0.3, top),
                (0.3, top - _GAP),
                arrowprops={"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0},
            )
            axes.text(0.32, top - _GAP / 2, loss, va="center", fontsize=8, color=GREY)
        axes.fill_between([0.08, 0.92], top, top + height, facecolor="#eff6ff", edgecolor=BLUE)
        axes.text(
            0.5, top + height / 2, words, ha="center", va="center", fontsize=9, linespacing=1.35
        )
        top += height + _GAP
    return figure


def _loss(description: Description, lost: pd.Series) -> str:
    counts = description.counts(lost.where(lost.fillna(0) > 0))
    return f"Left out: {listing(counts, quote='')}" if counts else ""
