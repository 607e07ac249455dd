"""Every public name is in the API reference, and the examples in its docstring run."""

import doctest
from pkgutil import resolve_name

import matplotlib.pyplot as plt
import pytest

import flmmar
from tools import reference

NOT_FOR_USERS = {"flmmar.hookimpl", "flmmar.plots.axes", "flmmar.plots.plain"}


def test_the_reference_lists_every_public_name():
    modules = (flmmar, flmmar.datasets, flmmar.plots, flmmar.remedies, flmmar.simulation, flmmar.testing)
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert {name for name in names if callable(resolve_name(name))} - set(reference()) == NOT_FOR_USERS


@pytest.mark.parametrize("name", reference())
def test_the_examples_give_what_they_show(name, needs_data, tmp_path, monkeypatch, fresh):
    tests = doctest.DocTestFinder().find(resolve_name(name), name, globs={})
    assert next(test for test in tests if test.name == name).examples
    needs_data("".join(example.source for test in tests for example in test.examples))
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failures = [runner.run(test).failed for test in tests]
    plt.close("all")
    assert not any(failures)
