import pandas as pd
import pytest

import bayesepi as be
from bayesepi.runs.steps import run_steps

SAMPLE = {"step": "sample-risk-sets", "controls": 1, "person": "id"}
SAMPLE |= {name: name for name in ("entry", "exit", "event")}
FIND = {"step": "find-last-dispensing", "dispensings": "drugs.csv", "person": "id", "window": 30}


@pytest.fixture
def run(tmp_path):
    cohort = "id;entry;exit;event\n01;01.02.2019;01.03.2020;yes\n10;01.02.2019;01.04.2020;no\n"
    (tmp_path / "cohort.csv").write_text(cohort)
    (tmp_path / "drugs.csv").write_text("id;date;packs\n10;10.02.2020;-9\n")
    register = pd.DataFrame({"id": ["10"], "date": "10.02.2020", "packs": -9})
    register.to_parquet(tmp_path / "drugs.parquet")

    def run(*steps, **options):
        options = {"date_format": "day-first", "column_types": {"id": "text"}, **options}
        options = {key: value for key, value in options.items() if value}
        return run_steps(tmp_path / "cohort.csv", list(steps), tmp_path, options)

    return run


@pytest.mark.parametrize("register", ["drugs.csv", "drugs.parquet"])
def test_read_options_reach_every_file(run, register):
    find = FIND | {"dispensings": register}
    assert run(SAMPLE, find).loc[1, ["days_since", "packs"]].tolist() == [20, -9]
    assert run(SAMPLE, find, missing_values={"packs": -9})["packs"].isna().all()
    assert run(SAMPLE, find | {"read": {"missing_values": -9}})["packs"].isna().all()
    dated = {"date_format": "day-first"}
    assert run(SAMPLE | dated, find | dated, date_format=None)["days_since"][1] == 20


def test_a_register_may_be_named_by_a_windows_path(run):
    assert run(SAMPLE, FIND | {"dispensings": r".\drugs.csv"})["days_since"][1] == 20


def test_the_attrition_runs_through_all_steps(run):
    tables = [step["table"] for step in run(SAMPLE, FIND).attrs["attrition"]]
    expected = ["cohort", "risk sets", "dispensings for days_since", "rows for days_since"]
    assert list(dict.fromkeys(tables)) == expected


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (FIND | {"step": "find_last_dispensing"}, {}, "Did you mean `find-last-dispensing`"),
        (FIND | {"windw": 3}, {}, "Did you mean `window`"),
        ({"person": "id"}, {}, "needs a `step`"),
        ({"step": "build-windows", "person": "id"}, {}, "Add `dispensings` and `window`"),
        (FIND | {"dispensings": 3}, {}, "name of a file"),
        (FIND | {"dispensings": "drug.csv"}, {}, r"Did you mean `drugs\.csv`"),
        (FIND | {"window": "30"}, {}, r"In build step 2 \(find-last-dispensing\): `window`"),
        (FIND, {"encodng": "cp1252"}, "Did you mean `encoding`"),
        (FIND, {"missing_values": {"pack": -9}}, "Did you mean `packs`"),
    ],
)
def test_a_faulty_step_is_refused(run, step, options, message):
    with pytest.raises((be.DataError, be.ModelError), match=message):
        run(SAMPLE, step, **options)


def test_code_lists_covariates_and_a_case_series_are_steps(tmp_path):
    files = {
        "people": "id,entry,exit\n1,1,100\n2,1,100\n",
        "events": "id,date,diagnosis\n1,45,K25\n2,0,E11\n2,70,K26\n",
        "drugs": "id,date,atc\n1,40,11\n2,10,1177\n",
        "list": "product\n11\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    flags = {"step": "add-covariates", "events": "events.csv", "index_date": "entry", "window": 9}
    episodes = {"step": "build-episodes", "dispensings": "drugs.csv", "duration": 10}
    series = {"step": "build-case-series", "events": "events.csv", "entry": "entry", "exit": "exit"}
    steps = [
        flags | {"diagnoses": {"diabetes": {"codes": ["E11"], "match": "exact"}}},
        episodes | {"drugs": {"file": "list.csv"}},
        series | {"windows": {"on": [0, "end"]}},
    ]
    steps = [step | {"person": "id"} for step in steps]
    table = run_steps(tmp_path / "people.csv", steps, tmp_path, {})
    assert table["days"].tolist() == [39, 10, 51, 100]
    assert table["diabetes"].tolist() == [0, 0, 0, 1]
    assert "episodes" in [step["table"] for step in table.attrs["attrition"]]
    with pytest.raises(be.ModelError, match="never used"):
        run_steps(tmp_path / "people.csv", steps[:2], tmp_path, {})
    with pytest.raises(be.ModelError, match="Add `exposures`"):
        run_steps(tmp_path / "people.csv", steps[2:], tmp_path, {})
