"""What a document is made of, whatever its format."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bayesepi.tables.display import Section


class Picture(NamedTuple):
    description: str
    png: bytes


class PaperTable(NamedTuple):
    """A table as it is printed: every cell is text."""

    header: list[str]
    rows: list[list[str]]
    #: For each column, whether it holds words rather than numbers.
    words: list[bool]
    notes: list[str]


Part = Section | Picture | PaperTable
Chapter = tuple[str, list[Part]]


class Document(NamedTuple):
    chapters: Sequence[Chapter]
    title: str = ""
    formula: str = ""
    headline: Sequence[str] = ()
    alerts: Sequence[str] = ()

    def tables(self) -> Iterator[tuple[str, PaperTable]]:
        for title, parts in self.chapters:
            yield from ((clean(title), part) for part in parts if isinstance(part, PaperTable))


def picture(description: str, figure: Any, dpi: int) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return Picture(description, buffer.getvalue())


def clean(text: object) -> str:
    """On one line, and without the characters that XML forbids."""
    return re.sub(
        r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff\ufffe\uffff]+", " ", str(text)
    ).strip()


def unquoted(sentence: str) -> str:
    """One of our sentences, without the back-quotes around names."""
    return clean(re.sub(r"`([^`]+)`", r"\1", sentence))
