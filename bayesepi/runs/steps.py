"""Running the `[[build]]` steps of a spec. A step can only name a builder and give it values."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.errors import DataError, ModelError, listing, require_choice
from bayesepi.registers.exposure import find_last_dispensing, measure_exposure
from bayesepi.registers.periods import build_periods
from bayesepi.registers.risk_sets import sample_risk_sets
from bayesepi.registers.windows import build_windows
from bayesepi.runs.keys import require_arguments
from bayesepi.runs.spec_files import REGISTERS, SpecFiles

_FUNCTIONS: list[Callable[..., pd.DataFrame]] = [
    sample_risk_sets,
    find_last_dispensing,
    measure_exposure,
    build_windows,
    build_periods,
]
BUILDERS = {function.__name__.replace("_", "-"): function for function in _FUNCTIONS}


def run_steps(
    table: Path,
    steps: list[dict[str, Any]],
    folder: Path,
    read_options: dict[str, Any],
) -> pd.DataFrame:
    """Carry `table` through the steps. `read_options` are those of `read_table`.

    They hold for every file, but those that describe one file's layout hold only for `table`. A
    step's own `read` table holds for the registers that it names.
    """
    for step in steps:
        _check_step(step)
    files = SpecFiles(folder, read_options)
    current = files.first_table(table, steps[0])
    calls = [(step["step"], files.arguments(step)) for step in steps]
    files.require_options_used()
    for number, (name, arguments) in enumerate(calls, start=1):
        try:
            current = BUILDERS[name](current, **arguments)
        except (DataError, ModelError) as error:
            raise type(error)(f"In build step {number} ({name}): {error}") from None
    assert isinstance(current, pd.DataFrame)
    return current


def _check_step(step: Mapping[str, Any]) -> None:
    if "step" not in step:
        raise ModelError(f"Each `[[build]]` needs a `step`: one of {listing(BUILDERS)}.")
    require_choice("step", step["step"], BUILDERS)
    builder = BUILDERS[step["step"]]
    first, *arguments = inspect.signature(builder).parameters
    own = ["step", "read"] if set(arguments) & set(REGISTERS) else ["step"]
    require_arguments(builder, step, f"the step `{step['step']}`", supplied=first, also=own)
