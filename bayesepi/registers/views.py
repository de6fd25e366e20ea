"""A register as the view `records`: person, time, code, amount, quantity_0..., label and row."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database
from bayesepi.registers.disk_view import DiskView
from bayesepi.registers.linkage import require_same_kind
from bayesepi.registers.memory_view import MemoryView
from bayesepi.registers.parquet import ParquetPart
from bayesepi.registers.people import (
    is_text,
)
from bayesepi.registers.tables import SourceTable


@dataclass
class Layout:
    """Which of a register's columns say who, when and what."""

    person: str
    date: str
    code: str | None = None
    #: A column that must hold numbers.
    amount: str | None = None
    #: Columns in which a negative number would mark a reversal. Words in them are ignored.
    quantities: Sequence[str] = ()
    #: Whether the user named that column.
    stated_quantity: bool = False
    #: Columns whose combinations are told apart by `label`.
    labelled: Sequence[str] = field(default_factory=list)


def create_view(
    database: Database, table: SourceTable, layout: Layout, clock: Clock, ids: pa.Array | None
) -> tuple[bool, bool]:
    """Returns whether the ids are text, and whether any codes are stored as numbers."""
    as_text = ids is not None and is_text(ids.type)
    views = [
        DiskView(database, part) if isinstance(part, ParquetPart) else MemoryView(database, part)
        for part in table.parts
    ]
    people = [view.person(view.own(layout.person), as_text) for view in views]
    kinds = {text for _, text in people}
    if ids is not None and len(kinds) == 1:
        require_same_kind(ids, True in kinds, table, layout.person)
    text_ids = as_text or True in kinds
    selects = []
    for view, (person, _), offset in zip(views, people, table.offsets, strict=False):
        quantities = [view.own(name) for name in layout.quantities]
        read = view.amount if layout.stated_quantity else view.quantity
        labels = [view.code(view.own(name)) for name in layout.labelled]
        columns = {
            "person": f"CAST({person} AS {'VARCHAR' if text_ids else 'BIGINT'})",
            "time": view.time(view.own(layout.date), clock),
            "amount": view.amount(view.own(layout.amount)) if layout.amount else "NULL::DOUBLE",
            **{f"quantity_{n}": read(name) for n, name in enumerate(quantities)},
            "label": f"CAST([{', '.join(labels)}] AS VARCHAR)" if labels else "''",
            "code": view.code(view.own(layout.code)),
            "row": f"{offset} + {view.row()}",
        }
        listed = ", ".join(f'{sql} AS "{name}"' for name, sql in columns.items())
        selects.append(f"SELECT {listed} FROM {view.source()}")
    database.execute(f"CREATE VIEW records AS {' UNION ALL '.join(selects)}")
    return text_ids, any(view.own(layout.code) in view.numeric for view in views)
