"""Running nutpie on a log density, and reading its draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import quiet_dependencies
from bayesepi.inference.compiled_posterior import LogDensity
from bayesepi.inference.nutpie_import import import_nutpie

_STATS = ("energy", "n_steps", "step_size", "depth", "diverging", "logp")


def sample(
    density: LogDensity, size: int, show: Callable[[float], None], **settings: Any
) -> tuple[Array, dict[str, Array]]:
    """The draws after warm-up, and their statistics. `show` is told how many are done in all."""
    with quiet_dependencies():
        nutpie = import_nutpie()
        model, done = (_native if is_native(density) else _interpreted)(density, size)
        # Left to block, nutpie answers an interrupt with half-finished chains.
        running = nutpie.sample(
            model, progress_bar=False, blocking=False, return_raw_trace=True, **settings
        )
        draws, stats = _wait(running, lambda: show(done())).get_arrow_trace()

    def read(chains: list[Any], name: str) -> Array:
        return np.array([_values(chain, name)[settings["tune"] :] for chain in chains])

    return read(draws, "white"), {name: read(stats, name) for name in _STATS}


def is_native(density: LogDensity) -> bool:
    return hasattr(density, "plan")


def _values(table: Any, name: str) -> Array:
    import pyarrow as pa

    column = pa.record_batch(table).column(name)
    if name == "white":
        return column.flatten().to_numpy().reshape(len(column), -1)
    return column.to_numpy(zero_copy_only=False)


def _wait(running: Any, report: Callable[[], None]) -> Any:
    try:
        while True:
            try:
                return running.wait(timeout=0.2)
            except TimeoutError:
                report()
    except KeyboardInterrupt:
        running.cancel()
        raise
    except BaseException as error:
        # An error in the density makes nutpie panic, with a class that cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise RuntimeError(f"nutpie stopped: {error}") from error


def _interpreted(density: LogDensity, size: int) -> tuple[Any, Callable[[], int]]:
    from nutpie.compiled_pyfunc import from_pyfunc

    done = 0

    def record(white: Array) -> dict[str, Array]:
        nonlocal done
        done += 1
        return {"white": white}

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: record,
        [np.dtype(float)],
        [(size,)],
        ["white"],
        make_initial_point_fn=_starts(size),
    )
    return model, lambda: done


def _native(density: Any, size: int) -> tuple[Any, Callable[[], int]]:
    """nutpie calls C functions only for a compiled PyMC model, so ours are given as one."""
    from nutpie.compile_pymc import CompiledPyMCModel

    fields = {
        "compiled_logp_func": density.evaluate,
        "compiled_expand_func": density.record,
        "user_data": density.plan.table,
        "logp_func": density,  # Never called, but it keeps the data alive while chains run.
        "initial_point_func": _starts(size),
        "n_expanded": size,
        "shape_info": (["white"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
    }
    unused = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    if not fields.keys() <= unused.keys():  # Another version of nutpie.
        return _interpreted(density, size)
    return CompiledPyMCModel(**unused | fields), density.recorded


def _starts(size: int) -> Callable[[int], Array]:
    return lambda seed: np.random.default_rng(seed).normal(size=size)
