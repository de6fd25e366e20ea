"""Tables as Markdown."""

import re
from pathlib import Path

from tabulate import tabulate

from bayesepi.output.documents.parts import Document

# An underscore within a word, and a < before a number, mean nothing and are left readable.
_ACTIVE = re.compile(r"[\\`*[\]|~$^#{}@]|(?<![^\W_])_|_(?![^\W_])")


def write(document: Document, path: Path) -> None:
    blocks = []
    for title, table in document.tables():
        header, *rows = ([_escaped(cell) for cell in row] for row in [table.header, *table.rows])
        sides = ["left" if words else "right" for words in table.words] if rows else None
        blocks.append(f"## {_escaped(title)}")
        blocks.append(tabulate(rows, header, "pipe", disable_numparse=True, colalign=sides))
        blocks += [re.sub(r"^([-+>])", r"\\\1", _escaped(note)) for note in table.notes]
    path.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def _escaped(text: str) -> str:
    text = re.sub(r"<(?!\d[\d.]*$)", "&lt;", re.sub(r"&(?=[#\w])", "&amp;", text))
    return _ACTIVE.sub(r"\\\g<0>", text)
