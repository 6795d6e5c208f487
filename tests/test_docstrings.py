"""Each public name has a docstring in BoTorch's form, and its example runs."""

import doctest
import importlib
import inspect
import re
import typing

import matplotlib.pyplot as plt
import pytest

from tests.release.record import public_names


def _distinct():
    """Each public function and class once, although several are exported twice."""
    found = {}
    for path in public_names():
        module, _, name = path.partition(":")
        found[name] = getattr(importlib.import_module(module), name)
    return {name: value for name, value in found.items() if callable(value)}


PUBLIC = _distinct()


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_described(name):
    value = PUBLIC[name]
    text = value.__doc__
    assert "Example:" in text
    if inspect.isclass(value) and issubclass(value, BaseException):
        return
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^ +([\w, *]+):", text, re.MULTILINE))))
    assert set(inspect.signature(value).parameters) <= described
    if inspect.isfunction(value):
        result = value.__annotations__["return"]
        assert result is not typing.Any
        assert result is None or "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(example)
    plt.close("all")
    assert runner.tries
    assert not runner.failures
