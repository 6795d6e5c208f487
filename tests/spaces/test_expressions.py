"""Users' arithmetic."""

import math
import pickle

import numpy as np
import pytest

from gpy_mufi.spaces.expressions import Expression, Inequality

VALUES = {"a": 2.0, "n": 3, "h": 1 / 49, "h.cells": 49, "lambda": 0.5, "µ": 4.0, "metal": "steel"}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 / a + 1e-1", 0.6),
        ("2 * a^3 + 1", 17.0),
        ("-n**2", -9),
        ("n ** -1", 1 / 3),
        ("2 * h.cells // 4 % 5", 4),
        ("ceil(1 / h) + floor(0.3 / 0.1) + round(2.6)", 55),
        ("ceil(2.2) + floor(3.9)", 6),
        ("ceil(1e4 / h + 1e-10)", 490_000),
        ("max(n, 1, 2) + min(n, 7) + abs(-1)", 7),
        ("lambda * sqrt(µ) * cos(pi) + log(exp(a)) + log10(100)", 3.0),
        ("1 / (n - 3)", math.inf),
        ("a ** (n * 1e9)", math.inf),
    ],
)
def test_values_and_their_types(text, value):
    found = pickle.loads(pickle.dumps(Expression(text)))(VALUES)
    assert found == pytest.approx(value)
    assert type(found) is type(value)


def test_arrays_are_elementwise():
    expression = Expression("max(a, 2) ** -b + floor(a / 2) * pi")
    assert expression.names == {"a", "b"}
    assert expression({"a": np.array([1, 4]), "b": 1}) == pytest.approx([0.5, 0.25 + 2 * math.pi])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a + 9**9**9", "too large"),
        ("9" * 400, "too large"),
        ("'a' * 3", "not arithmetic"),
        ("a.real", "not arithmetic"),
        ("a < 1", "not arithmetic"),
        ("1 if a else 2", "not arithmetic"),
        ("1,5", "not arithmetic"),
        ("-" * 900 + "a", "not arithmetic"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("sqrt(a, a)", "one number"),
        ("lamda", "Did you mean 'lambda'"),
        ("2 * metal", "not a number"),
        (3, "is a text"),
    ],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        Expression(text)(VALUES)


def test_inequalities():
    chain = pickle.loads(pickle.dumps(Inequality("3 >= b > a")))
    values = {"a": np.array([0, 1, 2, np.nan]), "b": np.array([3, 1, 2.25, 1])}
    assert [(a.text, b.text) for a, b in chain.sides] == [("b", "3"), ("a", "b")]
    assert chain.slack(values)[:3].tolist() == [0, 0, 0.25]
    assert chain.holds(values).tolist() == [True, False, True, False]
    assert Inequality("3 * a <= 0.3").holds({"a": 0.1}) is True
    assert Inequality("a <= 1e-20").holds({"a": 2e-20}) is False


@pytest.mark.parametrize("text", ["a", "a == 1", "a =< 1", "a <", None])
def test_what_is_not_an_inequality(text):
    with pytest.raises(ValueError, match="not an inequality"):
        Inequality(text)
