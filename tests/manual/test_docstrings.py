"""The docstrings that the reference is made from are complete, and their examples are true."""

import doctest
import inspect
import io
import re

import numpy as np
import pandas as pd
import pytest
from docstrings import described, sections
from python_reference import GROUPS, entries, reference

import clbart

NAMES = [name for names in GROUPS.values() for name in names]
ENTRIES = dict(entry for name in NAMES for entry in entries(name))


def test_the_reference_has_every_public_name():
    assert sorted(NAMES) == sorted(clbart.__all__)


@pytest.mark.parametrize("name", [name for name in ENTRIES if inspect.isfunction(ENTRIES[name])])
def test_a_function_gives_its_parameters_its_result_and_an_example(name):
    function, signature = ENTRIES[name], inspect.signature(ENTRIES[name])
    parameters = [each.lstrip("*") for each in described(function, "parameters")]
    assert parameters == [each for each in signature.parameters if each != "self"]
    kinds = {section.kind.value for section in sections(function)}
    assert ("returns" in kinds) == (signature.return_annotation is not None)
    assert "examples" in kinds


def test_the_reference_loses_no_word_of_a_docstring():
    def words(text):
        return " ".join(re.findall(r"\w+", text.lower()))

    page = words(reference())
    for name, public in ENTRIES.items():
        for line in inspect.getdoc(public).splitlines():
            # Arguments that mean the same share a row, so a name need not stand beside its text.
            parts = re.split(r"(?<=\w): ", line, maxsplit=1)
            assert re.fullmatch(r"\w+:", line) or all(words(p) in page for p in parts), (name, line)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::clbart.ConvergenceWarning")
def test_the_examples_give_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables, report = {"np": np, "pd": pd, "clbart": clbart}, io.StringIO()
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for name, public in ENTRIES.items():
        text = inspect.getdoc(public)
        examples = doctest.DocTestParser().get_doctest(text, variables, name, None, None)
        runner.run(examples, out=report.write, clear_globs=False)
        variables = examples.globs
    assert not runner.failures, report.getvalue()
    assert runner.tries > len(ENTRIES)
