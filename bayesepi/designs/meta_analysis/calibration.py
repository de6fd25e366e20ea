"""Allowing for the systematic error that negative controls show."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesepi.analysis.curves import Curve
from bayesepi.analysis.terms import conditions, estimand_of
from bayesepi.core.estimates import Estimates
from bayesepi.core.maximum import wald_limits, wald_p_values
from bayesepi.designs.meta_analysis import evidence
from bayesepi.designs.meta_analysis.likelihood import SiteLikelihood
from bayesepi.designs.meta_analysis.reml import Pooling
from bayesepi.errors import DataError, ModelError, listing, warn
from bayesepi.progress import shows_waits
from bayesepi.tables.display import Displayed, Section, noted, notes_of, number, percent
from bayesepi.tables.kinds import ESTIMATES
from bayesepi.tables.names import match_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_CONTROLS = 3
# With fewer, the error in the null distribution itself narrows an interval noticeably.
_FEW_CONTROLS = 10


class Calibration(Displayed):
    """What `be.calibrate` returns. Print it for the estimate before and after calibration.

    Attributes
    ----------
    null : Series
        The `mean` and `sd` of the systematic error, on the log scale.
    term : str
        The term that was calibrated.
    """

    def __init__(self, term: str, ratio: str, own: Curve, controls: evidence.Evidence) -> None:
        self.term, self._ratio, self._own, self._controls = term, ratio, own, controls.curves
        self._notes = controls.notes
        pooling = Pooling(SiteLikelihood(controls.curves), restricted=False)
        if not np.isfinite(pooling.tau):
            raise DataError(
                "Too few negative controls have a finite estimate to show the systematic error. "
                "Add controls with more events."
            )
        self.null = pd.Series(
            {"mean": pooling.mean(pooling.tau)[0], "sd": pooling.tau}, name="null"
        )

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The estimate before and after calibration.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            The rows `calibrated` and `uncalibrated`, with `estimate`, `lower` and `upper` as
            ratios, the `p_value`, and `coef` and `se` on the log scale.
        """
        own, (mean, sd) = self._own, self.null
        coef, se = own.estimate - np.array([mean, 0]), np.hypot(own.se, [sd, 0])
        ratios = np.exp(np.column_stack([coef, wald_limits(coef, se, prob)]))
        index = pd.Index(["calibrated", "uncalibrated"], name="result")
        table = pd.DataFrame(ratios, index, ["estimate", "lower", "upper"])
        words = (
            f"The {self._ratio} for `{self.term}` by maximum likelihood, with {percent(prob)} Wald "
            f"limits. The {len(self._controls)} negative controls have an average ratio of "
            f"{number(np.exp(mean))}, and their logs an SD of {number(sd)} beyond chance. "
            "Calibration assumes that this estimate's systematic error is like theirs."
        )
        table = table.assign(p_value=wald_p_values(coef, se), coef=coef, se=se)
        return noted(table, [words, *self._notes, _caveat(len(self._controls))], kinds=ESTIMATES)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot each negative control and the estimate against their standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot gets a figure of its own.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.designs.meta_analysis.plots import negative_controls
        from bayesepi.output.plots.figures import ready_to_show

        shown = self._controls, self._own, self.null, self.term, self._ratio
        figure = negative_controls(*shown, self._notes[1:], ax)
        return ready_to_show(figure)

    def _sections(self) -> list[Section]:
        summary = self.summary()
        return [Section("Calibration by negative controls", notes_of(summary), summary)]


@shows_waits
def calibrate(
    result: evidence.SiteResult | pd.DataFrame,
    negative_controls: evidence.SiteResults,
    term: str | None = None,
) -> Calibration:
    """Allow for the systematic error that negative controls show.

    A negative control is the same analysis of an exposure and outcome whose true ratio is 1. The
    controls' errors are taken to be normal on the log scale. The estimate is moved by their mean,
    and its interval widened by their SD (Schuemie and others, 2014).

    Parameters
    ----------
    result : Fit, MaximumLikelihood, path or DataFrame
        The result to calibrate, a saved fit, or one row with `coef` and `se`. Of a posterior, the
        maximum-likelihood estimate beside it is used.
    negative_controls : DataFrame, dict or list
        A table with `coef` and `se` on the log scale, or results or saved fits. A result with an
        infinite estimate counts by its profile likelihood.
    term : str, optional
        The term to calibrate. By default it is each result's exposure. A control that lacks the
        term, because it studies another drug, gives its own exposure.

    Returns
    -------
    Calibration
        It has `summary()`, `plot()` and `null`.

    Examples
    --------
    >>> controls = pd.DataFrame({"coef": np.linspace(0, 0.6, 25), "se": 0.1})
    >>> result = pd.DataFrame({"coef": [np.log(2)], "se": [0.1]})
    >>> be.calibrate(result, controls).summary()["estimate"].round(2).to_dict()
    {'calibrated': 1.48, 'uncalibrated': 2.0}
    """
    name, own, estimates, said = _own_estimate(result, term)
    if isinstance(negative_controls, pd.DataFrame):
        _require_only_controls(negative_controls)
        controls = evidence.read_rows(negative_controls, None, None, None, "negative control")
    else:
        target = None if estimates is None else (estimates, name)
        controls = evidence.read_controls(negative_controls, term, target)
    if len(controls.curves) < _FEWEST_CONTROLS:
        raise DataError(
            f"Calibration needs at least {_FEWEST_CONTROLS} negative controls to show how their "
            "errors vary, and 25 or more to do it well."
        )
    if caveat := _caveat(len(controls.curves)):
        warn(caveat)
    controls = controls._replace(notes=[*controls.notes, *said, *controls.failures])
    measure = "ratio" if estimates is None else estimand_of(estimates, name).measure
    return Calibration(name, measure, own, controls)


def _caveat(controls: int) -> str | None:
    if controls >= _FEW_CONTROLS:
        return None
    return (
        f"{controls} negative controls give only a rough idea of the systematic error, so the "
        "calibrated interval is probably too narrow. Use 25 or more if you can."
    )


def _own_estimate(
    result: evidence.SiteResult | pd.DataFrame, term: str | None
) -> tuple[str, Curve, Estimates | None, list[str]]:
    """With what must be said of it."""
    if isinstance(result, pd.DataFrame):
        row = result.loc[[term]] if term in result.index else result
        if len(row) != 1:
            raise DataError(
                f"The table to calibrate has {len(row)} rows. Give one, or name one of "
                f"{listing(result.index)} in `term`."
            )
        (own,) = evidence.read_rows(row, None, None, None, "estimate").curves
        name = term or (row.index[0] if isinstance(row.index[0], str) else "exposure")
        return name, own, None, []
    estimates = evidence.open_result(result, "calibrate")
    name = evidence.choose_term(estimates, term)
    own = evidence.normal_curve(estimates, name)
    if not np.isfinite([own.estimate, own.se]).all():
        raise ModelError(
            f"`{name}` has no finite maximum-likelihood estimate to calibrate. Give the result of "
            "fit_mle(firth=True)."
        )
    said = [*conditions(estimates, [name]), *estimates.mle.alerts()]
    return name, own, estimates, said


def _require_only_controls(table: pd.DataFrame) -> None:
    flag = match_name("negative_control", table.columns)
    if flag is not None and table[flag].isin([0, False]).any():
        raise DataError(
            f"`{flag}` says that some rows are not negative controls. Give only those that are, "
            f"as in table[table[{flag!r}] == 1]."
        )
