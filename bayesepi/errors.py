"""The errors and warnings that bayesepi raises, and helpers for wording them."""

import contextlib
import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from bayesepi.progress import make_way

_PACKAGE = str(Path(__file__).parent)


class DataError(ValueError):
    """The table or file cannot be analysed as it is."""


class ModelError(ValueError):
    """The formula, the priors or an option cannot be used, or the model cannot be fitted."""


class StudyWarning(UserWarning):
    """Something that a reader of the result needs to know."""


class SeparationWarning(StudyWarning):
    """A maximum-likelihood estimate is infinite."""


class ConvergenceWarning(StudyWarning):
    """An optimiser or a sampler did not reach a result that can be trusted."""


class FallbackWarning(ConvergenceWarning):
    """A simpler method ran in place of the one asked for."""


def warn(message: str, category: type[StudyWarning] = StudyWarning) -> None:
    """Warn, pointing at the user's line rather than at ours."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(
        (_PACKAGE, contextlib.__file__)
    ):
        frame, level = frame.f_back, level + 1
    with make_way():
        warnings.warn(message, category, stacklevel=level)


@contextmanager
def quiet_dependencies() -> Iterator[None]:
    """Hide notices that ArviZ and PyMC address to programmers, who here are us."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def listing(items: Iterable[object], most: int = 5, quote: str = "`") -> str:
    """The first few items as a phrase: "`a`, `b` and 3 more"."""
    values = list(items)
    shown = [f"{quote}{value}{quote}" for value in values[:most]]
    if len(values) > most:
        shown.append(f"{len(values) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the names."""
    names = {str(name).casefold(): str(name) for name in known}
    close = difflib.get_close_matches(str(wrong).casefold(), names, n=1)
    ending = [name for name in names if name.endswith(f"_{wrong}".casefold())]
    if close := close or ending:
        return f"Did you mean `{names[close[0]]}`?"
    return f"The choices are {listing(names.values(), most=15)}." if names else ""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"`{option}` cannot be {value!r}. {suggestion(value, choices)}")


def require_flag(option: str, value: object) -> None:
    if value not in (True, False):
        raise ModelError(f"`{option}` must be true or false, not {value!r}.")


def require_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"`{option}` must be a whole number, {least} or more, not {value!r}.")


def require_between(option: str, value: object, low: float, high: float = math.inf) -> None:
    """Require a number strictly between the two bounds."""
    if not low < _as_number(value) < high:
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        span = "that is finite" if low == -math.inf else span
        raise ModelError(f"`{option}` must be a number {span}, not {value!r}.")


def require_not_negative(option: str, value: object, below: float = math.inf) -> None:
    if not 0 <= _as_number(value) < below:
        span = ", 0 or more" if below == math.inf else f" from 0 to under {below:g}"
        raise ModelError(f"`{option}` must be a number{span}, not {value!r}.")


def _as_number(value: object) -> float:
    """NaN, which is within no bounds, for anything else."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return math.nan
    return float(value)
