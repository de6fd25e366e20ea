"""What a posterior and a maximum-likelihood result both offer.

Matplotlib and xarray take seconds to import, so the verbs that need them import them on first use.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from bayesepi.core.estimates import Estimates
from bayesepi.errors import ModelError, require_count
from bayesepi.results.released import DurationQuestions
from bayesepi.tables.attrition import attrition_frame
from bayesepi.tables.display import Displayed, Section, noted

_Estimates = TypeVar("_Estimates", bound=Estimates, covariant=True)
#: The verbs that only some designs' results have, and those designs.
DESIGN_VERBS: dict[str, str] = {}


class _NotForThisDesign(ModelError, AttributeError):
    pass


class Result(DurationQuestions, Displayed, Generic[_Estimates]):
    def __init__(self, estimates: _Estimates) -> None:
        self._estimates = estimates

    @property
    def attrition(self) -> pd.DataFrame:
        """What remained after each step from the data given to the data analysed."""
        return attrition_frame(self._estimates.description.attrition)

    @property
    def checks(self) -> pd.DataFrame:
        """Each check with its `status` (passed, failed or not assessed) and a sentence."""
        return noted(self._estimates.check_table(), [])

    def report(self, path: str | Path, *, mask_below: int | None = None) -> Path:
        """Write one HTML file that needs no network and holds no person's id or row.

        Parameters
        ----------
        path : str or Path
            The file to write.
        mask_below : int, optional
            With 5, counts from 1 to 4 show as "<5". Other counts are then rounded to a multiple
            of 5, so that a small one cannot be found by subtraction.

        Returns
        -------
        Path
            The file that was written.
        """
        from bayesepi.output.report import write_report

        if mask_below is not None:
            require_count("mask_below", mask_below, least=2)
        path = Path(path).expanduser()
        return write_report(self._estimates, path, mask_below, self._chapters(mask_below))

    def _chapters(self, mask_below: int | None) -> Iterator[tuple[str, list[Any]]]:
        """The chapters of a report that are peculiar to the design."""
        return iter(())

    def _sections(self) -> list[Section]:
        return [section for section in self._estimates.sections() if section.lines]

    if not TYPE_CHECKING:  # A type checker would take any name to exist.

        def __getattr__(self, name: str) -> Any:
            if name in DESIGN_VERBS:
                raise _NotForThisDesign(f"Only the results of {DESIGN_VERBS[name]} have `{name}`.")
            return super().__getattribute__(name)


def estimates_of(result: Result[_Estimates]) -> _Estimates:
    """The numbers behind a result, for the functions that take several results."""
    # The one way behind a result's face, which keeps the numbers out of the public interface.
    return result._estimates  # noqa: SLF001
