"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any

from bayesepi.errors import DataError, listing, suggestion
from bayesepi.io.reading.extents import Extent, excel_extents, open_document_extents
from bayesepi.io.reading.formats import damaged, require_sound_archive
from bayesepi.io.reading.grid import gather_columns
from bayesepi.io.reading.options import ReadOptions
from bayesepi.io.reading.raw import RawTable
from bayesepi.tables.names import match_name


def read_workbook(path: Path, options: ReadOptions) -> RawTable:
    import python_calamine as calamine

    require_sound_archive(path, options.max_gigabytes)
    # All the sheets of such a file are loaded at once, and those of an .xlsx file one by one.
    for name, extent in open_document_extents(path).items():
        extent.require_compact(name)
    try:
        # Given an open file, calamine goes by the content and not by the name's ending.
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        extents = excel_extents(path)
        name = _choose_sheet(book, options.sheet, extents)
        extents.get(name, Extent()).require_compact(name)
        sheet = book.get_sheet_by_name(name)
        # For the binary formats, the file's size stands in for the number of cells.
        last_row, last_column = sheet.end or (0, 0)
        Extent(last_row + 1, last_column + 1, path.stat().st_size).require_compact(name)
        cells = sheet.to_python(skip_empty_area=False)
    except calamine.PasswordError:
        raise DataError("It has a password. Save a copy without one.") from None
    except calamine.CalamineError as error:
        raise damaged(error) from None
    decimal = options.decimal or "."
    return gather_columns(([_as_text(cell, decimal) for cell in row] for row in cells), options)


def _choose_sheet(book: Any, sheet: str | int | None, extents: dict[str, Extent]) -> str:
    names: list[str] = book.sheet_names
    if sheet is None:
        filled = [
            name
            for name in names
            if extents.get(name, Extent()).is_scattered or book.get_sheet_by_name(name).height
        ]
        if len(filled) > 1:
            raise DataError(f"It has the sheets {listing(filled, 15)}. Choose one with `sheet`.")
        return (filled or names)[0]
    name = (
        match_name(sheet, names) if isinstance(sheet, str) else dict(enumerate(names, 1)).get(sheet)
    )
    if name is None:
        raise DataError(f"It has no sheet `{sheet}`. {suggestion(sheet, names)}")
    return name


def _as_text(cell: object, decimal: str) -> str:
    """A cell as text that reads back exactly, so that sheets follow the rules of text files."""
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 1e15
        return str(int(cell)) if whole else repr(cell).replace(".", decimal)
    return str(cell)
