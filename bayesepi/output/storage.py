"""Saved fits: netCDF, with the draws as ArviZ groups and all else as checksummed JSON."""

import hashlib
import io
import json
import warnings
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bayesepi.analysis.against_mle import compare_with_mle
from bayesepi.analysis.curves import curves_to_save
from bayesepi.analysis.idata import build_idata, power_scaling
from bayesepi.analysis.jeffreys import jeffreys_slice
from bayesepi.analysis.loo import UnitValues, leave_one_out
from bayesepi.analysis.predictive import predictive_check
from bayesepi.analysis.sensitivity import prior_sensitivity, tipping_point
from bayesepi.core.maximum_estimates import MaximumEstimates
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.errors import DataError, ModelError, StudyWarning
from bayesepi.output.masking.fits import masked_analyses, masked_record
from bayesepi.output.records import decode, encode
from bayesepi.priors.joint import JointPrior
from bayesepi.progress import now_doing
from bayesepi.threads import one_blas_thread

FORMAT_VERSION = 3
_MOST_UNITS_FOR_UNASKED_LOO = 2000
_LARGEST_CONTENT = 2**31


def as_netcdf(
    fit: PosteriorEstimates, own: Iterable[Callable[[], object]], mask_below: int | None
) -> bytes:
    """`own` are the analyses that are peculiar to the design, and that it wants kept."""
    _run_standard_analyses(fit, own)
    sample, prior = fit.sample, fit.prior
    record: dict[str, Any] = {
        "description": fit.description,
        "prior": {
            "name": prior.name,
            "chosen": prior.chosen,
            "basis": prior.basis,
            "shrunk": prior.shrunk,
        },
        "sample": sample,
        "mode": fit.mode,
        "log_prior": fit.log_prior,
        "mle": fit.mle.maximum,
        "firth": fit.firth and fit.firth.maximum,
        "provenance": fit.provenance,
        "kept": fit.kept,
        "mle_kept": fit.mle.kept,
    }
    if mask_below:
        record, fit = _masked(record, fit, max(mask_below, fit.description.masked_below or 0))
    arrays: list[np.ndarray] = []
    content = zlib.compress(json.dumps(encode(record, arrays)).encode())
    numbers = np.concatenate([array.ravel() for array in arrays], dtype=float)
    tree = build_idata(fit, pointwise=False)
    tree["bayesepi"] = xr.Dataset(
        {"record": ("byte", np.frombuffer(content, np.uint8)), "numbers": ("number", numbers)}
    )
    tree.attrs.update(bayesepi_format=FORMAT_VERSION, checksum=_checksum(content, numbers))
    encoding = {"/bayesepi": {"numbers": {"zlib": True, "shuffle": True}}}
    tree.to_netcdf(file := io.BytesIO(), engine="h5netcdf", encoding=encoding)
    return file.getvalue()


def _masked(
    record: dict[str, Any], whole: PosteriorEstimates, below: int
) -> tuple[dict[str, Any], PosteriorEstimates]:
    record = {
        key: (masked_analyses if key.endswith("kept") else masked_record)(value, below)
        for key, value in record.items()
    }
    sample, rows = record["sample"], len(record["description"].quantities().names)
    if sample.r_hat is not None:  # A design may have withheld its last rows.
        sample.r_hat, sample.ess = sample.r_hat[:rows], sample.ess[:rows]
    fit = _rebuild(record)
    ours, theirs = (each.summary().iloc[:rows, :7].to_numpy(float) for each in (fit, whole))
    if not np.allclose(ours, theirs, equal_nan=True):
        raise ModelError("Masking would change this fit's estimates. Export its tables instead.")
    return record, fit


def read(path: Path) -> PosteriorEstimates:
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
        return _rebuild(decode(json.loads(text), numbers))
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise damaged from error


def _run_standard_analyses(fit: PosteriorEstimates, own: Iterable[Callable[[], object]]) -> None:
    """A loaded fit has no rows to compute from, so it takes along what a report needs."""
    fit.summary()
    standard: list[Callable[..., object]] = [
        partial(each, asked=False) for each in (prior_sensitivity, tipping_point)
    ]
    standard += [power_scaling, predictive_check, partial(predictive_check, kind="prior")]
    standard.append(partial(compare_with_mle, prob=0.95))
    if fit.prior.jeffreys and not fit.altered:
        places = map(fit.description.place, fit.description.focus)
        standard += [partial(jeffreys_slice, place=place) for place in places]
    problem = fit.problem
    if problem and (
        isinstance(problem.units, str) or UnitValues(problem).size <= _MOST_UNITS_FOR_UNASKED_LOO
    ):
        standard.append(leave_one_out)
    analyses: list[Callable[[], object]] = [partial(each, fit) for each in standard]
    analyses += curves_to_save(fit.mle)
    analyses += own
    # On a shared machine BLAS's threads spend most of these many small products waiting.
    with one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # Each result repeats its own when shown.
        for number, analysis in enumerate(analyses, 1):
            now_doing(f"analysis {number} of {len(analyses)} for the saved fit")
            with suppress(ModelError):
                analysis()


def _rebuild(record: dict[str, Any]) -> PosteriorEstimates:
    description = record["description"]
    mle, firth = (
        record[key] and MaximumEstimates.around(description, record[key], None)
        for key in ("mle", "firth")
    )
    prior = JointPrior(description.terms, **record["prior"])
    fit = PosteriorEstimates(
        prior, record["sample"], record["mode"], mle, firth, record["provenance"]
    )
    fit.kept, fit.log_prior = record["kept"], record["log_prior"]
    # Maximum likelihood's own analyses were not kept in format 1.
    mle.kept = record.get("mle_kept", {})
    return fit


def _checksum(content: bytes, numbers: np.ndarray) -> str:
    return hashlib.sha256(content + numbers.astype("<f8").tobytes()).hexdigest()
