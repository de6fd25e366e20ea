"""A document as one HTML page that needs no network."""

import base64
from importlib.resources import files
from pathlib import Path

import jinja2
from markupsafe import Markup

from bayesepi.output.documents.parts import Document, PaperTable, Picture
from bayesepi.tables.display import html_sentence, html_table


def write(document: Document, path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["sentence"] = lambda line: Markup(html_sentence(line))
    environment.filters["table"] = lambda table: Markup(html_table(table))
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.tests["picture"] = lambda part: isinstance(part, Picture)
    environment.tests["paper_table"] = lambda part: isinstance(part, PaperTable)
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(document._asdict())
    path.write_text(page, encoding="utf-8", errors="replace")
