"""Wild values and raw calendar years are awkward for the arithmetic, and change no estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from tests import studies

pytestmark = pytest.mark.filterwarnings("ignore:.*9,?999:bayesepi.StudyWarning")


@pytest.mark.parametrize("wild", [9999, 99999999])
def test_cox_with_a_wild_value_in_the_first_event(wild):
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "event": 1, "z": [wild, 1, 3, 2, 0]})
    result, without = (be.Cox("event ~ z", d, time="time").fit_mle() for d in (data, data[1:]))
    assert result.converged
    assert result.coef["z"] == pytest.approx(0.556, abs=5e-4)
    assert result.se["z"] == pytest.approx(without.se["z"], rel=1e-5)
    upper = result.interval("profile")["upper"]
    assert_allclose(upper, without.interval("profile")["upper"], rtol=1e-5)


def test_the_joint_model_with_a_wild_value():
    data = studies.latent()
    data["z"] = np.random.default_rng(0).normal(0.3 * data.case)
    row = (data.case * data.days_since.notna()).idxmax()
    data.loc[row, "z"] = 999999
    result, without = (
        be.LatentExposure("case ~ z", d, days_since="days_since").fit_mle()
        for d in (data, data.drop(index=row))
    )
    assert result.coef["z"] == pytest.approx(without.coef["z"], abs=1e-3)
    assert_allclose(*(r.interval("profile").loc["z"] for r in (result, without)), atol=1e-3)


@pytest.mark.parametrize("part", ["outcome", "mu", "prevalent"])
def test_raw_years_in_a_mixture_equal_centred_ones(part):
    data = studies.latent()
    year, terms = np.random.default_rng(0).integers(2018, 2021, len(data)), "year + I(year**2)"
    formula, formulas = (
        (f"case ~ {terms}", None) if part == "outcome" else ("case ~ 1", {part: terms})
    )
    raw, centred = (
        be.LatentExposure(
            formula, data.assign(year=y), days_since="days_since", formulas=formulas
        ).fit_mle()
        for y in (year, year - 2019)
    )
    same = [name for name in raw.coef.index if name == "exposure" or "**" in name]
    assert_allclose(raw.coef[same], centred.coef[same], atol=1e-5)
    assert_allclose(raw.se[same], centred.se[same], rtol=1e-4)
    assert_allclose(*(r.interval("profile").loc[same] for r in (raw, centred)), atol=1e-4)
