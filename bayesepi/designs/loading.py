"""Opening a saved fit as the result of its own design."""

from pathlib import Path

from bayesepi import catalogue
from bayesepi.designs.base import RESULT_CLASSES
from bayesepi.errors import DataError
from bayesepi.output.storage import read
from bayesepi.progress import shows_waits
from bayesepi.results.fit import Fit


@shows_waits
def load(path: str | Path) -> Fit:
    """Open a fit that `fit.save` wrote, with this or any earlier release.

    Parameters
    ----------
    path : str or Path
        The saved fit. Opening it runs no code from it.

    Returns
    -------
    Fit
        It answers everything that does not need the study's rows.
    """
    catalogue.import_designs()
    estimates = read(Path(path).expanduser())
    if (design := estimates.description.design) not in RESULT_CLASSES:
        raise DataError(f"{path} is a fit of the unknown design {design!r}. Upgrade bayesepi.")
    return RESULT_CLASSES[design][0](estimates)
