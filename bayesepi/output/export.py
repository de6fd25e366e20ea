"""Tables for a manuscript, in the format that the file's name asks for."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.errors import ModelError, require_choice, suggestion, warn
from bayesepi.io.writing import as_path
from bayesepi.output.documents import write_document
from bayesepi.output.documents.content import (
    Block,
    Document,
    paper_table,
    picture,
    without_diagnostics,
)
from bayesepi.output.masking import masked, masked_sentence, require_threshold
from bayesepi.output.wording import in_force, relabelled, takes_labels
from bayesepi.progress import shows_waits
from bayesepi.tables.kinds import COUNT, ESTIMATE, LABEL, Kinds
from bayesepi.tables.labels import GivenLabels

_KINDS = {"label": LABEL, "count": COUNT, "estimate": ESTIMATE}


@shows_waits
@takes_labels
def export(
    tables: Mapping[str, Any],
    path: str | Path,
    *,
    mask_below: int | None = None,
    kinds: Mapping[Any, str] | None = None,
    labels: GivenLabels = None,
) -> Path:
    """Write tables to a Word, Excel, CSV, LaTeX, Markdown or HTML file.

    An estimate and its limits share a cell, as in 1.54 (1.38–1.71), and a table's notes become its
    footnotes.

    Parameters
    ----------
    tables : dict
        By title: any DataFrame, or a result, which stands for its estimates. Word and HTML files
        take Matplotlib figures too.
    path : str or Path
        The file to write. It ends in .docx, .xlsx, .csv, .tex, .md or .html.
    mask_below : int, optional
        With 5, counts from 1 to 4 show as "<5", and the others are rounded to a multiple of 5.
        In a table of your own, whatever could be a count is taken to be one.
    kinds : dict, optional
        For masking, what columns of your own hold, by name: "count", or "label" or "estimate",
        which are left as they are.
    labels : dict, optional
        Readers' words for a column or a term, as in `{"nsaid": "NSAID use"}`; for levels, as in
        `{"case": {0: "Controls", 1: "Cases"}}`; or a list of both. By default they are those of a
        Stata, SPSS or SAS file.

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
    contents = [(str(title), _content(title, each)) for title, each in tables.items()]
    said = _said({} if kinds is None else kinds, (each for _, each in contents))
    path = as_path(path)
    typeset = path.suffix.lower() in (".docx", ".tex")
    chapters = [(t, [_block(t, each, mask_below, said, typeset)]) for t, each in contents]
    return write_document(Document(chapters), path)


def _content(title: object, content: Any) -> Any:
    """A DataFrame or a figure."""
    if isinstance(content, pd.Series):
        content = content.to_frame("" if content.name is None else content.name)
    if hasattr(type(content), "savefig"):
        return content
    if not isinstance(content, pd.DataFrame):
        if not hasattr(content, "summary"):
            remedy = " Fit it first." if hasattr(content, "fit_mle") else ""
            raise ModelError(
                f"`{title}` must be a table, a result or a figure, not "
                f"{type(content).__name__}.{remedy}"
            )
        content = without_diagnostics(content.summary())
    if content.columns.empty:
        raise ModelError(f"The table `{title}` has no columns. Check how it was made.")
    return content


def _said(kinds: object, contents: Iterable[Any]) -> Kinds:
    if not isinstance(kinds, Mapping):
        raise ModelError('Give `kinds` by column, as in kinds={"Visit": "label"}.')
    tables = [each for each in contents if isinstance(each, pd.DataFrame)]
    names = [name for table in tables for name in (*table.columns, *table.index.names) if name]
    for name, kind in kinds.items():
        require_choice("kinds", kind, _KINDS)
        if name not in names:
            hint = suggestion(name, map(str, names))
            raise ModelError(f"`kinds` names `{name}`, which is no column of these tables. {hint}")
    return {name: _KINDS[kind] for name, kind in kinds.items()}


def _block(title: str, content: Any, mask_below: int | None, said: Kinds, typeset: bool) -> Block:
    if isinstance(content, pd.DataFrame):
        return paper_table(relabelled(masked(content, mask_below, said), in_force()), typeset)
    if mask_below and _shows_counts(content, mask_below):
        warn(
            f"The figure `{title}` shows counts, and a finished figure cannot be masked. Draw it "
            f"again with mask_below={mask_below}, or take the counts out of its caption."
        )
    return picture(title, content, dpi=300)


def _shows_counts(figure: Any, below: int) -> bool:
    caption = " ".join(figure.get_supxlabel().split()) if hasattr(figure, "get_supxlabel") else ""
    drawn = getattr(figure, "shows_counts_from", below) < below
    return drawn or masked_sentence(caption, below) != caption
