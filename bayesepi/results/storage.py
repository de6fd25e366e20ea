"""Saved fits: netCDF, with the draws as ArviZ groups and all else as checksummed JSON."""

import dataclasses
import hashlib
import json
import warnings
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.errors import DataError, ModelError, StudyWarning
from bayesepi.inference.checks import Check
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.priors import Prior
from bayesepi.inference.sample import Sample
from bayesepi.inference.terms import Term
from bayesepi.io.writing import replacing
from bayesepi.likelihoods.waiting_time import Window
from bayesepi.results.description import Description
from bayesepi.results.display import NotedFrame, flattened, noted
from bayesepi.results.durations import Durations
from bayesepi.results.fit import Fit
from bayesepi.results.idata import build_idata
from bayesepi.results.jeffreys import jeffreys_slice
from bayesepi.results.loo import Loo, UnitValues
from bayesepi.results.maximum_likelihood import Maximum, MaximumLikelihood

FORMAT_VERSION = 1
# The only classes that a file can name. Their fields are the format: a field that is renamed or
# removed needs a new version and a migration, and one that is added needs a default.
_RECORDS = {
    kind.__name__: kind for kind in (Description, Durations, Loo, Maximum, Sample, Term, Window)
}
_MOST_UNITS_FOR_UNASKED_LOO = 2000
_LARGEST_CONTENT = 2**31


def save(fit: Fit, path: Path) -> Path:
    _run_standard_analyses(fit)
    sample, prior = fit._sample, fit._prior
    arrays: list[np.ndarray] = []
    record = {
        "description": fit._description,
        "prior": {"name": prior.name, "chosen": prior.chosen},
        "sample": sample,
        "mode": fit._mode,
        "log_prior": fit._log_prior,
        "mle": fit.mle._maximum,
        "firth": fit._firth and fit._firth._maximum,
        "provenance": fit._provenance,
        "kept": fit._kept,
    }
    content = zlib.compress(json.dumps(_encode(record, arrays)).encode())
    numbers = np.concatenate([array.ravel() for array in arrays], dtype=float)
    tree = build_idata(fit, pointwise=False)
    tree["bayesepi"] = xr.Dataset(
        {"record": ("byte", np.frombuffer(content, np.uint8)), "numbers": ("number", numbers)}
    )
    tree.attrs.update(bayesepi_format=FORMAT_VERSION, checksum=_checksum(content, numbers))
    with replacing(path) as draft:
        encoding = {"/bayesepi": {"numbers": {"zlib": True, "shuffle": True}}}
        tree.to_netcdf(draft, engine="h5netcdf", encoding=encoding)
    return path


def read(path: Path) -> Fit:
    if not path.is_file():
        raise DataError(f"There is no saved fit at {path}. Check the name and the folder.")
    damaged = DataError(
        f"{path} is damaged, or is not a fit saved by bayesepi. Restore it from a copy, or fit "
        "again."
    )
    try:
        # Not through xarray, which may keep the file open and so block the next save on Windows.
        with h5netcdf.File(path, "r") as file:
            version = int(file.attrs["bayesepi_format"])
            if version <= FORMAT_VERSION:
                content = file["bayesepi/record"][:].tobytes()
                numbers, checksum = file["bayesepi/numbers"][:], file.attrs["checksum"]
    except PermissionError:
        raise
    except Exception as error:  # HDF5 reports damage through many classes.
        raise damaged from error
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} was saved by a newer bayesepi (format {version}; this release reads up to "
            f"{FORMAT_VERSION}). Upgrade bayesepi to open it."
        )
    if checksum != _checksum(content, numbers):
        raise damaged
    try:
        text = zlib.decompressobj().decompress(content, _LARGEST_CONTENT)
        return _rebuild(_decode(json.loads(text), numbers))
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise damaged from error


def _run_standard_analyses(fit: Fit) -> None:
    """A loaded fit has no rows to compute from, so it takes along what a report needs."""
    fit.summary()
    analyses: list[Any] = [fit.prior_sensitivity, fit.tipping_point, fit.power_scaling]
    analyses += [fit.predictive_check, lambda: fit.predictive_check("prior"), fit.compare_with_mle]
    if fit._prior.jeffreys:
        places = fit._description.names.get_indexer(fit._description.focus)
        analyses += [partial(jeffreys_slice, fit, place) for place in places]
    study = fit._study
    if study and (
        isinstance(study.units, str) or UnitValues(study).size <= _MOST_UNITS_FOR_UNASKED_LOO
    ):
        analyses.append(fit.loo)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # Each result repeats its own when shown.
        for analysis in analyses:
            with suppress(ModelError):
                analysis()


def _rebuild(record: dict[str, Any]) -> Fit:
    description = record["description"]
    if description.durations is not None:
        description.durations.trusted = False
    mle, firth = (
        record[key] and MaximumLikelihood(description, record[key], None)
        for key in ("mle", "firth")
    )
    prior = JointPrior(description.terms, **record["prior"])
    fit = Fit(
        description, prior, record["sample"], record["mode"], mle, firth, record["provenance"], None
    )
    fit._kept, fit._log_prior = record["kept"], record["log_prior"]
    return fit


def _checksum(content: bytes, numbers: np.ndarray) -> str:
    return hashlib.sha256(content + numbers.astype("<f8").tobytes()).hexdigest()


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON in which every object is `{kind: content}`. Arrays are put aside, and referred to."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": [sum(a.size for a in arrays[:-1]), value.shape, value.dtype.kind]}
    if isinstance(value, pd.DataFrame):
        return {"table": _encode_table(value)}
    if isinstance(value, Prior):
        return {"Prior": [value.distribution, value.parameters]}
    if isinstance(value, Check):
        return {"Check": _encode(list(value), arrays)}
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {type(value).__name__: _encode(fields, arrays)["dict"]}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    return [_encode(item, arrays) for item in value] if isinstance(value, list) else value


def _decode(value: Any, numbers: np.ndarray) -> Any:
    if isinstance(value, list):
        return [_decode(item, numbers) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "array":
            start, shape, letter = content
            flat = numbers[start : start + int(np.prod(shape))]
            return flat.reshape(shape).astype({"f": float, "b": bool}.get(letter, int))
        case "table":
            return _decode_table(**content)
        case "Prior":
            return Prior(content[0], **content[1])
        case "Check":
            return Check(*content)
    fields = {key: _decode(item, numbers) for key, item in content.items()}
    return fields if kind == "dict" else _RECORDS[kind](**fields)


def _encode_table(table: pd.DataFrame) -> dict[str, Any]:
    index = [name for name in table.index.names if name is not None]
    flat = flattened(table)
    categorical = flat.select_dtypes("category")
    return {
        "columns": {name: flat[name].tolist() for name in flat},
        "levels": {name: flat[name].cat.categories.tolist() for name in categorical},
        "rows": len(flat),
        "index": index,
        "notes": list(table.notes) if isinstance(table, NotedFrame) else None,
    }


def _decode_table(
    columns: dict[str, list[Any]],
    levels: dict[str, list[Any]],
    rows: int,
    index: list[str],
    notes: list[str] | None,
) -> pd.DataFrame:
    table = pd.DataFrame(columns, index=pd.RangeIndex(rows))
    table = table.astype({name: pd.CategoricalDtype(order) for name, order in levels.items()})
    table = table.set_index(index) if index else table
    return table if notes is None else noted(table, notes)
