import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesepi as be

CLEAN = """\
id,smoker,dose,age,when,town
007,yes,1.5,61,2020-03-25,Århus
7,no,0.25,52,2020-05-04,Køge
12,yes,,45,9999-12-31,Odense
13,no,1234.5,47,,Køge
"""
EXPECTED = {
    "id": ["007", "7", "12", "13"],
    "smoker": ["yes", "no", "yes", "no"],
    "dose": [1.5, 0.25, np.nan, 1234.5],
    "age": [61, 52, 45, 47],
    "when": np.array(["2020-03-25", "2020-05-04", "9999-12-31", "NaT"], dtype="datetime64[us]"),
    "town": ["Århus", "Køge", "Odense", "Køge"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "gzipped": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed letters": CLEAN.replace("Å", "A\u030a"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,5", "1.234,5"),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\u00a0234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Statins, 2020\n\nExported,2021-01-01\n" + CLEAN,
    "padded title": "Statins;;;;;\n;;;;;\nWho;;What;;;\n" + EUROPEAN + ";;;;;\n",
    "empty rows": CLEAN.replace("\n", "\n\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , ").replace("Odense", '"Odense" '),
    "missing spelt out": CLEAN.replace("yes,,", "yes,NA,").replace("47,,", "47,.,"),
    "stata missing": CLEAN.replace("yes,,", "yes,.a,"),
    "whole numbers with a point": CLEAN.replace("61", "61.0"),
    "day first": CLEAN.replace("2020-03-25", "25.03.2020")
    .replace("2020-05-04", "04.05.2020")
    .replace("9999-12-31", "31.12.9999"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="study.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return be.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("variant", SAVED_AS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, variant):
    pd.testing.assert_frame_equal(read(SAVED_AS[variant]), pd.DataFrame(EXPECTED))


def test_a_code_page_is_never_assumed_silently(read):
    with pytest.warns(be.StudyWarning, match="`Århus` in line 2.*`encoding`"):
        assert list(read(CLEAN.encode("cp1252"))["town"]) == EXPECTED["town"]
    assert list(read(CLEAN.encode("cp865"), encoding="cp865")["town"]) == EXPECTED["town"]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.integers(-(2**63), 2**63 - 1),
            st.floats(-1e12, 1e12),
            st.text('ab;,"\t\n', max_size=5).map("x{}x".format),
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
)
def test_written_values_come_back_exactly(tmp_path_factory, rows, separator, decimal):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(["id", "dose", "note"])
    writer.writerows((key, repr(dose).replace(".", decimal), note) for key, dose, note in rows)
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_text(text.getvalue(), newline="")
    table = be.read_table(path, decimal=decimal, separator=separator)
    assert list(table.itertuples(index=False, name=None)) == rows


def test_long_ids_stay_exact_next_to_a_blank(read):
    table = read(f"id,x\n{2**53 + 1},1\n,2\n{2**53},3\n-1,4\n", missing_values=[-1])
    assert table["id"].dropna().tolist() == [2**53 + 1, 2**53]
    assert read(f"id,x\n{2**70 + 1},1\n{2**70},3\n")["id"].tolist() == [str(2**70 + 1), str(2**70)]


def test_categories_and_booleans_are_not_mistaken(read):
    table = read(
        "births,dose,dead,smoking\n0,0,TRUE,None\n1,0,false,Past\n2+,low,True,Now\n1,high,F,Now\n"
    )
    assert table["births"].tolist() == ["0", "1", "2+", "1"]
    assert table["dose"].tolist() == ["0", "0", "low", "high"]
    assert table["smoking"].notna().all()
    assert table["dead"].tolist() == [True, False, True, False]


def test_the_names_are_found_in_a_narrow_or_partly_named_table(read):
    assert list(read("Statins, 2020\n\nid,age\n1,61\n")) == ["id", "age"]
    assert list(read("Statins\nid,,age,sex\n1,2,61,f\n")) == ["id", "column_2", "age", "sex"]
    assert list(read('"","id"\n"1",61\n')) == ["column_1", "id"]


def test_another_column_settles_the_decimal_mark(read):
    assert read("a;b\n1,234;1,5\n")["a"].tolist() == [1.234]
    assert read("a;b\n1.234;1,5\n")["a"].tolist() == [1234]
    assert read("a,b\n1.234,2\n")["a"].tolist() == [1.234]


AGES = "Title\nid,age\n" + "".join(f"{n},{'old' if n == 300 else n}\n" for n in range(1, 600))
MARCH = [pd.Timestamp("2020-03-01")]


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        (AGES, "`old` in row 302", {"missing_values": "old", "last_row": 3}, [1]),
        ("id,age\n1,5\n2,6\n3,x\n", "column_types", {"column_types": {"AGE": "text"}}, list("56x")),
        ("a;b\n1;1.234\n", "Set `decimal`", {"decimal": ","}, [1234]),
        ('a,b\n1,"1,234"\n', "Set `decimal`", {"decimal": ","}, [1.234]),
        ('a,b\n1,1.234\n2,"1,5"\n', "Set `decimal`", {"decimal": ","}, [1234, 1.5]),
        ("a,b\n1,01/03/2020\n", "`date_format`", {"date_format": "day-first"}, MARCH),
        ("a,b\n1,01/03/2020\n", "`date_format`", {"columns": ["A"]}, [1]),
        ("a,b\nx,1\ny,2\nTotal,3\n", "`last_row` to 3", {"last_row": 3}, [1, 2]),
        ("a,b\n1,2\n3,4\n(2 rows)\n", "Row 4 has 1 field,", {"last_row": 3}, [2, 4]),
        ("2019,2020\n1,2\n", "`header_row`", {"header_row": 1}, [2]),
    ],
)
def test_the_option_that_an_error_names_settles_it(read, content, message, options, values):
    with pytest.raises(be.DataError, match=message):
        read(content)
    assert read(content, **options).iloc[:, -1].tolist() == values


def test_bare_numbers_are_dates_only_when_said_to_be(read):
    content = "a,b\n21975,20200301\n"
    assert read(content).iloc[0].tolist() == [21975, 20200301]
    assert read(content, date_format="%Y%m%d").iloc[0].tolist() == [21975, *MARCH]
    assert read(content, date_format={"a": "stata"}).iloc[0].tolist() == [*MARCH, 20200301]


def test_missing_values_by_column_leave_the_others_alone(read):
    table = read("id,age\n999,999.0\n2,40.5\n", missing_values={"age": [999]})
    assert table.isna().sum().to_dict() == {"id": 0, "age": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n\n", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5", "Row 3 has 2 fields.*cut short"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "Row 4 has 3 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark in row 2"),
        ("a,b,a\n1,2,3\n", "named `a`"),
        ("a;b\n1;1,5\n2;2.5\n3;3,5\n", "`2.5` in row 3"),
        ("a,b\n1,2\n2,3\n3,inf\n", "`inf` in row 4"),
        ("id,b\n1.23457E+17,2\n", "rounded"),
        ("a,b\n1,2020-01-01\n2,2020-01-02\n3,later\n", "`later` in row 4"),
        ("a,b\n1,Køge\n".encode() + "2,Køge\n".encode("cp1252"), "Line 3.*`encoding`"),
        # The bytes name the test, so a time stamp in them would differ between workers.
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("<html><table></table></html>", "web page"),
        (bytes(range(1, 128)), "not text"),
    ],
)
def test_bad_files_are_refused_by_name(read, content, message):
    with pytest.raises(be.DataError, match=f"study.csv.*{message}"):
        read(content)


def test_a_compressed_file_may_not_expand_past_the_limit(read):
    packed = gzip.compress(b"a,b\n" + b"1,2\n" * 5000)
    with pytest.raises(be.DataError, match="max_gigabytes"):
        read(packed, "study.csv.gz", max_gigabytes=1e-5)
    assert len(read(packed, "study.csv.gz")) == 5000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": 1}, "does not apply to text"),
        ({"column_types": {"agee": "text"}}, "Did you mean `age`"),
        ({"column_types": {"age": "txt"}}, "Did you mean `text`"),
        ({"columns": ["agee"]}, "Did you mean `age`"),
        ({"date_format": "stata"}, "by column"),
        ({"encoding": "danish"}, "cp1252"),
        ({"header_row": 50}, "Row 50 is empty"),
    ],
)
def test_no_option_is_ignored(read, options, message):
    with pytest.raises((be.DataError, be.ModelError), match=message):
        read(CLEAN, **options)


def test_a_misspelt_file_name_gets_a_suggestion(read, tmp_path):
    read(CLEAN)
    with pytest.raises(be.DataError, match=r"Did you mean `study\.csv`"):
        be.read_table(tmp_path / "studdy.csv")
