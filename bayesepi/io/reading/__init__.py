"""Reading a table from a file as people really save it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from bayesepi.io.reading.files import read_file
from bayesepi.io.reading.options import ReadOptions, require_known
from bayesepi.progress import shows_waits

__all__ = ["read_table"]


@shows_waits
def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    column_types: Mapping[str, str] | None = None,
    missing_values: Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None,
    date_format: str | Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    max_gigabytes: float = 2,
) -> pd.DataFrame:
    """Read a CSV, TSV (also gzipped), Excel, Stata, SPSS, SAS or Parquet file.

    Most files need no option. Where a file can be read in two ways, the error names the option
    that settles it.

    Parameters
    ----------
    path : str or Path
        The file, or a folder of Parquet files.
    columns : list of str, optional
        Read only these.
    column_types : dict, optional
        "text", "number" or "date", by column.
    missing_values : list or dict, optional
        Further spellings of missing, such as `[-99]`, for all columns or by column.
    date_format : str or dict, optional
        "day-first", "month-first", a pattern such as "%Y%m%d", or the program whose day numbers
        these are ("stata", "sas", "spss", "excel", "r"), for all columns or by column.
    decimal : {".", ","}, optional
        The decimal mark.
    separator : str, optional
        The character between the fields of a text file.
    encoding : str, optional
        How the file stores its letters, such as "cp1252".
    sheet : str or int, optional
        The name of a workbook's sheet, or its number counted from 1.
    header_row : int, optional
        The row that holds the column names, counted from 1.
    last_row : int, optional
        The last row of data, when totals or notes follow.
    max_gigabytes : float, default 2
        The most that a compressed file may expand to.

    Returns
    -------
    DataFrame
        The table, with each column as numbers, dates, categories or text.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import bayesepi as be
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "study.csv").write_text("id;dose\\n007;1,5\\n")
    ...     be.read_table(f"{folder}/study.csv").to_dict("list")
    {'id': ['007'], 'dose': [1.5]}
    """
    options = ReadOptions(
        columns=columns,
        column_types=column_types,
        missing_values=missing_values,
        date_format=date_format,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        last_row=last_row,
        max_gigabytes=max_gigabytes,
    )
    table = read_file(path, options)
    require_known(options, list(table.columns), f"`{Path(path).name}`")
    return table
