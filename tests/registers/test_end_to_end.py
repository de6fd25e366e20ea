"""From simulated register files, through a spec and the command line, to the true effect."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayesepi.cli import app
from tests.registers import simulated

EXAMPLE = Path(__file__).parents[2] / "models" / "registers"
SAMPLE = """
[[build]]
step = "sample-risk-sets"
person = "person"
entry = "entry"
exit = "exit"
event = "fall"
controls = 2
history = 60
random_seed = 1
"""
WINDOW = """
dispensings = "dispensings.csv"
person = "person"
window = 14
"""


def run(spec, *options):
    result = CliRunner().invoke(app, ["run", str(spec), "--format", "csv", *map(str, options)])
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout), index_col="term")


def run_text(folder, text):
    (folder / "spec.toml").write_text('data = "cohort.csv"\n' + text)
    return run(folder / "spec.toml", "--mle")


def assert_recovers(row, truth, most_error):
    """Within three standard errors, which are small enough for that to mean something."""
    estimate, lower, upper = np.log(row[["mle", "mle_lower", "mle_upper"]].astype(float))
    error = (upper - lower) / (2 * 1.96)
    assert error < most_error
    assert abs(estimate - np.log(truth)) < 3 * error


def test_one_spec_goes_from_registers_to_a_matched_latent_exposure_report(tmp_path):
    cohort, dispensings = simulated.drug_registers(30_000, seed=2)
    simulated.write_csv(tmp_path, cohort=cohort, dispensings=dispensings)
    summary = run(shutil.copy(EXAMPLE / "spec.toml", tmp_path), "--mle", "--out", tmp_path / "out")
    assert_recovers(summary.loc["exposure"], 3, most_error=0.07)
    assert_recovers(summary.loc["smoker"], simulated.SMOKER_RATIO, most_error=0.05)
    assert_recovers(summary.loc["mu.pack[small]"], 1 / simulated.LARGE_PACK_RATIO, most_error=0.1)
    (report,) = (tmp_path / "out").glob("*.html")
    for text in ("30,000", "With a code under B01AA", "1 day before the index date"):
        assert text in report.read_text(encoding="utf-8")


def test_the_example_files_are_those_of_the_simulator(tmp_path):
    simulated.write_csv(tmp_path, **simulated.example_registers())
    for name in ("cohort.csv", "dispensings.csv", "diagnoses.csv"):
        assert (tmp_path / name).read_text() == (EXAMPLE / name).read_text()


def test_one_spec_goes_from_registers_to_a_time_varying_cox_model(tmp_path):
    cohort, dispensings = simulated.transient_registers(30_000, seed=1, frail_ratio=1)
    falls = cohort.dropna().assign(diagnosis="W19").rename(columns={"fall": "date"})
    simulated.write_csv(tmp_path, cohort=cohort, dispensings=dispensings, falls=falls)
    followed = 'person = "person"\nentry = "entry"\nexit = "exit"'
    spec = f"""
    design = "cox"
    formula = "event ~ exposed"
    time = "stop"
    start = "start"
    [[build]]
    step = "find-first-event"
    events = "falls.csv"
    diagnoses = {{ codes = ["W00-W19"] }}
    {followed}
    [[build]]
    step = "build-episodes"
    dispensings = ["disp*.csv"]
    person = "person"
    duration = 14
    [[build]]
    step = "split-follow-up"
    event = "event_date"
    {followed}
    """
    assert_recovers(run_text(tmp_path, spec).loc["exposed"], 3, most_error=0.1)


def test_a_fixed_window_recovers_the_effect(tmp_path):
    cohort, dispensings = simulated.transient_registers(30_000, seed=1, frail_ratio=1)
    simulated.write_csv(tmp_path, cohort=cohort, dispensings=dispensings)
    spec = 'design = "conditional-logit"\nformula = "case ~ exposed"\nstrata = "set"'
    summary = run_text(tmp_path, f'{spec}{SAMPLE}[[build]]\nstep = "measure-exposure"{WINDOW}')
    assert_recovers(summary.loc["exposed"], 3, most_error=0.1)


def test_case_time_control_recovers_the_effect_despite_a_trend(tmp_path):
    cohort, dispensings = simulated.transient_registers(30_000, seed=1)
    simulated.write_csv(tmp_path, cohort=cohort, dispensings=dispensings)
    spec = """
    design = "case-time-control"
    formula = "current ~ exposed"
    person = "unit"
    case = "case"
    """
    windows = f'[[build]]\nstep = "build-windows"\nwashout = 30{WINDOW}'
    summary = run_text(tmp_path, spec + SAMPLE + windows)
    assert_recovers(summary.loc["exposed"], 3, most_error=0.12)
    assert summary.loc["trend.exposed", "mle_lower"] > 1


def test_case_crossover_recovers_the_effect_despite_hidden_frailty(tmp_path):
    cohort, dispensings = simulated.transient_registers(30_000, seed=1, growth=1)
    simulated.write_csv(tmp_path, cohort=cohort, dispensings=dispensings)
    spec = """
    design = "case-crossover"
    formula = "current ~ exposed"
    person = "unit"
    [[build]]
    step = "build-windows"
    index_date = "fall"
    observed_from = "entry"
    missing = "drop"
    reference_windows = 3
    washout = 7
    """
    assert_recovers(run_text(tmp_path, spec + WINDOW).loc["exposed"], 3, most_error=0.1)


@pytest.mark.parametrize(
    ("design", "term"), [("pairwise-cox", "on_treatment"), ("prior-event-rate-ratio", "treated")]
)
def test_two_periods_recover_the_effect_despite_hidden_frailty(tmp_path, design, term):
    cohort, events = simulated.period_registers(30_000, seed=1)
    simulated.write_csv(tmp_path, cohort=cohort, events=events)
    spec = f"""
    design = "{design}"
    formula = "event ~ {term}"
    person = "person"
    time = "time"
    period = "period"
    [[build]]
    step = "build-periods"
    events = "events.csv"
    person = "person"
    entry = "entry"
    exit = "exit"
    treatment_start = "start"
    prior = 365
    study = 365
    random_seed = 1
    """
    assert_recovers(run_text(tmp_path, spec).loc[term], 2, most_error=0.08)
