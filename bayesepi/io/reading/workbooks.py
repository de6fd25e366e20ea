"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any

from bayesepi.errors import DataError, listing, suggestion
from bayesepi.io.reading.formats import damaged, require_sound_archive
from bayesepi.io.reading.grid import gather_columns
from bayesepi.io.reading.options import ReadOptions
from bayesepi.io.reading.raw import RawTable
from bayesepi.tables.names import match_name


def read_workbook(path: Path, options: ReadOptions) -> RawTable:
    import python_calamine as calamine

    require_sound_archive(path, options.max_gigabytes)
    try:
        # Given an open file, calamine goes by the content and not by the name's ending.
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        cells = _choose_sheet(book, options.sheet).to_python(skip_empty_area=False)
    except calamine.PasswordError:
        raise DataError("It has a password. Save a copy without one.") from None
    except calamine.CalamineError as error:
        raise damaged(error) from None
    decimal = options.decimal or "."
    return gather_columns(([_as_text(cell, decimal) for cell in row] for row in cells), options)


def _choose_sheet(book: Any, sheet: str | int | None) -> Any:
    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if book.get_sheet_by_name(name).height]
        if len(filled) > 1:
            raise DataError(f"It has the sheets {listing(filled, 15)}. Choose one with `sheet`.")
        return book.get_sheet_by_name((filled or names)[0])
    name = (
        match_name(sheet, names) if isinstance(sheet, str) else dict(enumerate(names, 1)).get(sheet)
    )
    if name is None:
        raise DataError(f"It has no sheet `{sheet}`. {suggestion(sheet, names)}")
    return book.get_sheet_by_name(name)


def _as_text(cell: object, decimal: str) -> str:
    """A cell as text that reads back exactly, so that sheets follow the rules of text files."""
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 1e15
        return str(int(cell)) if whole else repr(cell).replace(".", decimal)
    return str(cell)
