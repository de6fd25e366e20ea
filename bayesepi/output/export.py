"""Tables for a manuscript, in the format that the file's name asks for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.errors import ModelError
from bayesepi.io.writing import as_path
from bayesepi.output.documents import write_document
from bayesepi.output.documents.paper import paper_table, without_diagnostics
from bayesepi.output.documents.parts import Document, Part, picture
from bayesepi.output.masking import require_threshold


def export(tables: Mapping[str, Any], path: str | Path, *, mask_below: int | None = None) -> Path:
    """Write tables to a Word, Excel, LaTeX, Markdown or HTML file.

    An estimate and its limits share a cell, as in 1.54 (1.38–1.71), and a table's notes become its
    footnotes.

    Parameters
    ----------
    tables : dict
        By title: any DataFrame, or a result, which stands for its estimates. Word and HTML files
        take Matplotlib figures too.
    path : str or Path
        The file to write. It ends in .docx, .xlsx, .tex, .md or .html.
    mask_below : int, optional
        With 5, counts from 1 to 4 show as "<5", and the others are rounded to a multiple of 5.
        Columns of whole numbers are taken to be counts, so put labels in the index.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import bayesepi as be
    >>> table = pd.DataFrame({"estimate": [1.537], "lower": [1.379], "upper": [1.712]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     text = be.export({"Table 2": table}, f"{folder}/tables.md").read_text("utf-8")
    >>> "1.54 (1.38–1.71)" in text
    True
    """
    require_threshold(mask_below)
    if not isinstance(tables, Mapping) or not tables:
        raise ModelError(
            'Give the tables by title, as in export({"Table 1": table}, "paper.docx").'
        )
    chapters = [(str(title), [_part(title, each, mask_below)]) for title, each in tables.items()]
    return write_document(Document(chapters), as_path(path))


def _part(title: object, content: Any, mask_below: int | None) -> Part:
    if isinstance(content, pd.Series):
        content = content.to_frame("" if content.name is None else content.name)
    if not isinstance(content, pd.DataFrame):
        if hasattr(content, "savefig"):
            return picture(str(title), content, dpi=300)
        if not hasattr(content, "summary"):
            remedy = " Fit it first." if hasattr(content, "fit_mle") else ""
            raise ModelError(
                f"`{title}` must be a table, a result or a figure, not "
                f"{type(content).__name__}.{remedy}"
            )
        content = without_diagnostics(content.summary())
    if content.columns.empty:
        raise ModelError(f"The table `{title}` has no columns. Check how it was made.")
    return paper_table(content, mask_below)
