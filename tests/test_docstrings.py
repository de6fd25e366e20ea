"""`help()` describes every public parameter, and its examples run."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from tests.test_public_interface import documented

OBJECTS = dict(documented())
EXAMPLES = {
    inspect.getdoc(v): name for name, v in OBJECTS.items() if ">>>" in (inspect.getdoc(v) or "")
}


def test_every_parameter_and_result_is_described():
    lacking = []
    for name, value in OBJECTS.items():
        text = inspect.getdoc(value) or ""
        lacking += [name] * (not text)
        made_by_us = (
            inspect.isclass(value) and hasattr(value, "attrition") and not hasattr(value, "fit")
        )
        if not callable(value) or made_by_us:
            continue
        described = ", ".join(re.findall(r"^([*\w, ]+?) : ", text, re.MULTILINE)).replace("*", "")
        signature = inspect.signature(value)
        lacking += [
            f"{name}({p})"
            for p in signature.parameters
            if p not in ["self", *described.split(", ")]
        ]
        if not inspect.isclass(value) and signature.return_annotation is not None:
            lacking += [f"{name} returns"] * ("\nReturns\n-------\n" not in text)
    assert lacking == []


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_an_example_prints_what_it_says(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"be": be, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, EXAMPLES[text], None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(example).failed == 0
