"""One document, in whichever format its file's name asks for."""

from importlib import import_module
from pathlib import Path

from bayesepi.errors import ModelError, listing
from bayesepi.io.writing import replacing
from bayesepi.output.documents.parts import Document, Picture

_WRITERS = {".docx": "word", ".xlsx": "excel", ".tex": "latex", ".md": "markdown", ".html": "web"}


def write_document(document: Document, path: Path, ending: str | None = None) -> Path:
    """`ending` chooses the format, if the path's own should not."""
    ending = (ending or path.suffix).lower()
    if ending not in _WRITERS:
        raise ModelError(
            f"`{path.name}` must end in one of {listing(_WRITERS)}. For a CSV file, use "
            "table.to_csv(path)."
        )
    pictures = [title for title, parts in document.chapters if Picture in map(type, parts)]
    if pictures and ending not in (".docx", ".html"):
        raise ModelError(
            f"`{pictures[0]}` is a figure, which only a .docx or .html file can hold. Save it "
            'on its own with figure.savefig("figure.pdf").'
        )
    # Each format's library is slow to import, so only the one that is needed is.
    writer = import_module(f"{__name__}.{_WRITERS[ending]}")
    with replacing(path) as draft:
        writer.write(document, draft)
    return path
