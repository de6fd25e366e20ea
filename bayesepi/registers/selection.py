"""Opening a register for a builder: find its columns, and choose its records by code."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from bayesepi.errors import ModelError
from bayesepi.registers.clock import Clock
from bayesepi.registers.register import Register, open_register
from bayesepi.registers.tables import Source, open_table
from bayesepi.registers.views import Layout
from bayesepi.tables.attrition import Attrition
from bayesepi.tables.names import as_list

# What the options for the prefixes and for their column are called, by register.
_CODE_OPTIONS = {"dispensings": ("drugs", "atc"), "events": ("diagnoses", "diagnosis")}


@dataclass
class Selection:
    """The records that a user asked for. `keep=None` carries every other column along."""

    source: Source
    role: str
    person: str
    date: str
    prefixes: Sequence[str] | None
    code: str | None
    amount: str | None = None
    keep: Sequence[str] | None = ()

    @contextmanager
    def open(self, clock: Clock, missing: str, attrition: Attrition) -> Iterator[Register]:
        prefixes, code_option = self._checked_prefixes(), _CODE_OPTIONS[self.role][1]
        table = open_table(self.source, self.role, clock.date_format)
        person, date = table.find(self.person, "register_person"), table.find(self.date, "date")
        others = [name for name in table.names if name not in (person, date)]
        if self.keep is not None:
            others = list(dict.fromkeys(table.find(name, "keep") for name in as_list(self.keep)))
        layout = Layout(
            person,
            date,
            table.find(self.code or code_option, code_option) if prefixes else None,
            None if self.amount is None else table.find(self.amount, "amount"),
            others,
        )
        with open_register(table, layout, clock) as register:
            register.choose(prefixes, missing, attrition)
            yield register

    def _checked_prefixes(self) -> list[str]:
        option, code_option = _CODE_OPTIONS[self.role]
        if self.prefixes is None:
            if self.code is not None:
                raise ModelError(f"`{code_option}` has no effect without `{option}`. Give both.")
            return []
        prefixes = as_list(self.prefixes)
        if not prefixes or not all(
            isinstance(start, str) and start.strip(" .") for start in prefixes
        ):
            raise ModelError(
                f"`{option}` must list the beginnings of codes as text, not {self.prefixes!r}."
            )
        return prefixes
