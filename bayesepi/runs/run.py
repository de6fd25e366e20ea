"""Fitting what a spec describes, and writing the results."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayesepi.analysis.sensitivity import adopt_panel
from bayesepi.errors import DataError, ModelError, listing, warn
from bayesepi.io.writing import replacing
from bayesepi.output.masking import masked
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.result import estimates_of
from bayesepi.runs.spec import Spec
from bayesepi.runs.tables import as_csv, as_records

# Each is the name of a method of Fit.
_ANALYSES = (
    "prior_sensitivity",
    "tipping_point",
    "power_scaling",
    "compare_with_mle",
    "predictive_check",
)
_TABLES = ("summary", "attrition", "compare_methods", "checks", *_ANALYSES)
_FILES = ("fit.nc", "report.html", *(f"{name}.csv" for name in _TABLES))


@dataclass
class Run:
    spec: Spec
    result: Fit | MaximumLikelihood
    #: The tables that the spec asked for, beyond the summary.
    asked: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, spec: Spec, mle: bool, firth: bool) -> "Run":
        model, asked = spec.model(), {}
        if spec.compare_methods is not None:
            asked["compare_methods"] = model.compare_methods(**spec.compare_methods)  # type: ignore[attr-defined]
        if mle or firth:
            return cls(spec, model.fit_mle(firth), asked)
        fit = model.fit(**spec.fit)
        if spec.sensitivity:
            asked["prior_sensitivity"] = adopt_panel(estimates_of(fit), spec.sensitivity)
        return cls(spec, fit, asked)

    @property
    def _stamp(self) -> dict[str, str | None]:
        result = self.result
        if isinstance(result, Fit):
            return {"method": result.method, "fallback": result.fallback}
        return {"method": estimates_of(result).name}

    def render(self, form: str) -> str:
        result = self.result
        if form == "csv":
            return as_csv(result.summary(), **self._stamp)
        if form == "table":
            return "\n\n".join(map(repr, [result, *self.asked.values()])) + "\n"
        tables = {"summary": result.summary(), "attrition": result.attrition, **self.asked}
        content = {
            "design": estimates_of(result).description.design,
            **self._stamp,
            "warnings": estimates_of(result).alerts(),
        }
        if isinstance(result, Fit):
            tables["checks"], content["random_seed"] = result.checks, result.random_seed  # type: ignore[assignment]
        records = {name: as_records(table) for name, table in tables.items()}
        return json.dumps(content | records, indent=2, allow_nan=False) + "\n"

    def write(self, folder: Path) -> None:
        result, below = self.result, self.spec.report.get("mask_below")
        tables = {
            "summary": masked(result.summary(), below),
            "attrition": masked(result.attrition, below),
        }
        written = [result.report(folder / "report.html", mask_below=below)]
        if isinstance(result, Fit):
            written.append(result.save(folder / "fit.nc"))
            tables["checks"] = result.checks
            for name in _ANALYSES:
                with suppress(ModelError):  # The report gives the reason.
                    tables[name] = masked(getattr(result, name)(), below)
        for name, table in (tables | self.asked).items():
            written.append(folder / f"{name}.csv")
            with replacing(written[-1]) as draft:
                draft.write_text(as_csv(table, **self._stamp), encoding="utf-8")
        present = [name for name in _FILES if (folder / name).exists()]
        if stale := [name for name in present if folder / name not in written]:
            warn(f"{listing(stale, 12)} in {folder} came from an earlier run, not from this one.")


def prepare_folder(folder: Path, spec: Spec) -> None:
    """Fail before the fit, not after it."""
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file. Give --out a folder.")
    if spec.data.resolve() in [(folder / name).resolve() for name in _FILES]:
        raise DataError(
            f"The results would overwrite the data, {spec.data}. Give --out another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
