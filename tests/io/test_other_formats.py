import datetime as dt
import decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import bayesepi as be

DAYS = [dt.date(2020, 3, 1), None, dt.date(1931, 12, 31)]
STUDY = pd.DataFrame(
    {"id": ["007", "7", "8"], "dose": [1.234, np.nan, 3.0], "age": [61, 52, 45], "day": DAYS}
)


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def write_study_workbook(table, path):
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    write_workbook(path, study=[["A title"], [], list(table), *rows])


WRITERS = {
    "study.dta": pyreadstat.write_dta,
    "study.sav": pyreadstat.write_sav,
    "study.xpt": pyreadstat.write_xport,
    "study.parquet": pd.DataFrame.to_parquet,
    "study.xlsx": write_study_workbook,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    WRITERS[request.param](STUDY, str(tmp_path / request.param))
    return tmp_path / request.param


def test_every_format_gives_the_same_table(saved):
    expected = STUDY.assign(day=np.array(DAYS, dtype="datetime64[us]"))
    pd.testing.assert_frame_equal(be.read_table(saved), expected)
    chosen = be.read_table(saved, columns=["AGE"], column_types={"age": "text"})
    assert chosen.to_dict("list") == {"age": ["61", "52", "45"]}


@pytest.mark.parametrize("kept", [0.1, 0.5, 0.97])
def test_a_truncated_file_is_refused(saved, kept):
    content = saved.read_bytes()
    if saved.suffix == ".dta":  # what follows the data is not needed to read them
        content = content[: content.index(b"</data>")]
    saved.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(be.DataError, match="cut short"):
        be.read_table(saved)


def test_a_wrongly_named_file_is_told_its_right_name(saved):
    with pytest.raises(be.DataError, match=f"rename it to end in {saved.suffix}"):
        be.read_table(saved.rename(saved.with_suffix(".csv")))


@pytest.mark.parametrize("name", ["study.dta", "study.sav"])
def test_value_labels_become_categories_in_code_order(tmp_path, name):
    table = pd.DataFrame({"case": [1, 0, 0, 1], "dose": [3, 1, 2, 9], "age": [50, 60, 70, 999]})
    labels = {
        "case": {0: "control", 1: "case"},
        "dose": {1: "low", 2: "medium", 3: "high", 4: "unused", 9: "Unknown"},
        "age": {999: "Unknown"},
    }
    WRITERS[name](table, str(tmp_path / name), variable_value_labels=labels)
    with pytest.warns(be.StudyWarning, match="`age`.*999 = Unknown"):
        assert be.read_table(tmp_path / name)["age"].tolist() == [50, 60, 70, 999]
    read = be.read_table(tmp_path / name, missing_values=["unknown"])
    assert read["case"].tolist() == ["case", "control", "control", "case"]
    assert list(read["dose"].cat.categories) == ["low", "medium", "high"]
    assert read.iloc[3].isna().tolist() == [False, True, True]
    assert read.attrs["value_codes"]["case"] == {"control": 0, "case": 1}
    codes = be.read_table(tmp_path / name, columns=["dose"], column_types={"dose": "number"})
    assert codes["dose"].tolist() == [3, 1, 2, 9]


@pytest.mark.parametrize(
    ("name", "tag", "number"),
    [
        ("study.dta", "%tdDD/NN/CCYY", 21975),
        ("study.dta", "%tc", 21975 * 86_400_000),
        ("study.sav", "EDATE10", 13802400000),
        ("study.xpt", "DDMMYYP10", 21975),
        ("study.xpt", "DATETIME20", 21975 * 86_400),
    ],
)
def test_tagged_dates_come_through(tmp_path, name, tag, number):
    table = pd.DataFrame({"day": [float(number)]})
    WRITERS[name](table, str(tmp_path / name), variable_format={"day": tag})
    assert be.read_table(tmp_path / name)["day"].tolist() == [pd.Timestamp("2020-03-01")]


def test_stata_files_from_another_writer(tmp_path):
    table = pd.DataFrame(
        {"dose": pd.Categorical(["low", "high"], ["low", "high"]), "x": ["1", "2"]}
    )
    table["kg"] = np.float32([5.1, 0.3])
    table.to_stata(tmp_path / "old.dta", version=114, write_index=False)
    assert be.read_table(tmp_path / "old.dta").to_dict("list") == {
        "dose": ["low", "high"],
        "x": [1, 2],
        "kg": [5.1, 0.3],
    }


def test_a_workbook_of_several_sheets_needs_one_chosen(tmp_path):
    path = tmp_path / "study.xlsx"
    write_workbook(path, notes=[["a"], [1]], data=[[], ["a"], [2], [3], ["four"]])
    with pytest.raises(be.DataError, match="`notes` and `data`"):
        be.read_table(path)
    assert be.read_table(path, sheet=2)["a"].tolist() == [1]
    with pytest.raises(be.DataError, match="`four` in row 5"):
        be.read_table(path, sheet="Data")
    with pytest.raises(be.DataError, match="max_gigabytes"):
        be.read_table(path, sheet=2, max_gigabytes=1e-6)


def test_parquet_keeps_its_types(tmp_path):
    columns = {
        "long": [2**53 + 1, None],
        "digits": ["1", "2"],
        "amount": [decimal.Decimal("1.50"), None],
        "exit": [dt.date(9999, 12, 31), None],
    }
    pq.write_table(pa.table(columns), tmp_path / "study.parquet")
    table = be.read_table(tmp_path / "study.parquet")
    assert [table[name][0] for name in table] == [2**53 + 1, "1", 1.5, dt.datetime(9999, 12, 31)]


def test_a_parquet_folder_is_one_table(tmp_path):
    pd.DataFrame({"x": [1, 2], "year": [2019, 2020]}).to_parquet(tmp_path, partition_cols=["year"])
    (tmp_path / "_SUCCESS").touch()
    assert be.read_table(tmp_path).to_dict("list") == {"x": [1, 2], "year": [2019, 2020]}
    (tmp_path / "2021.csv").write_text("x\n3\n")
    with pytest.raises(be.DataError, match=r"2021\.csv"):
        be.read_table(tmp_path)
