"""A builder's docstring gets its shared parameters on import, so the source lacks them."""

import inspect
from typing import Any

import griffe


class FilledDocstrings(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and func.decorators and func.parent.is_module:
            func.docstring.value = inspect.getdoc(griffe.dynamic_import(func.path))
