import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.case import functions

X, T = np.array([[0.3], [0.8], [0.0]]), 2.0


def value(text, x=X, t=T):
    tree = functions.tree_of(text, {"x1": "1", "x2": "2", "x": "1", "y": "2", "t": "t"}, "f")
    with np.errstate(all="ignore"):
        return functions.OfSpaceAndTime(tree)(x, t)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x1^2", 1.18),
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1/8", 0.125),
        ("x < 0.5 & y > 0.5", 1),
        ("(x > 0.5) | (y < 0.5)", 0),
        ("0.2 < x <= 0.3 and not y == 1", 1),
        ("(x < 1) + (y < 1) - (t < 3)", 1),
        ("where(x > 0.5, log(x - 0.5), max(1, t, y))", 2),
        ("(x + 0.8) % 1", 0.1),
        ("gamma(0.5)^2", math.pi),
        ("sin(π*x₁) − 2 × t²", math.sin(0.3 * math.pi) - 8),
        ("10⁻³ · √(4)\u00a0+\n ½", 0.502),
        ("x ≤ 0.3", 1),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("9**9**9**9", "not finite"),
        ("1" + "0" * 400, "not finite"),
        ("__import__('os')", "unknown function"),
        ("().__class__", "formulas lack"),
        ("np.sin(x)", "Write sin"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("x3", "unknown name 'x3'"),
        ("Pi", "Did you mean 'pi'"),
        ("0,5*x", "decimal comma"),
        ("sin(0,5*x)", "decimal comma"),
        ("2x", r"product with \*"),
        ("1½", r"product with \*"),
        ("x(1-x)", r"x\*\("),
        ("x # + 1", "#"),
        ("", "cannot be read"),
        ("x+" * 6000 + "1", "past the limit"),
        ("-" * 5000 + "x", "too deeply"),
        ("x+" * 300 + "1", "too deeply"),
        ("(" * 300 + "x" + ")" * 300, "too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_named(text, words):
    with pytest.raises(fh.InputError, match=words):
        value(text)


def test_a_formula_at_the_limit_of_depth_works():
    source = functions.of_domain("+".join(["x*t"] * 245), 2, "f", signals={})
    assert source(X, T) == pytest.approx(245 * 0.6)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("exp(-t) * sin(x) / (1 + y)", 1),
        ("(1 + t*x) * (y - t)", 3),
        ("where(t < 1 & x > 0.5, 2, 0)", 1),
        ("sin(x*t)", None),
        ("1/(x + t)", None),
    ],
)
def test_sources_are_separated_where_they_can_be(text, terms):
    source = functions.of_domain(text, 2, "f", signals={})
    assert (len(source.terms) if isinstance(source, fh.Separable) else None) == terms


formulas = st.recursive(
    st.sampled_from(["x", "y", "t", "2", "0", "exp(-t)", "sin(x)", "(t>1)", "(x>0.5)"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*&"), inner)
        | st.builds("({}/(2+{}))".format, inner, st.sampled_from("xt"))
        | st.builds("-{}".format, inner)
        | st.builds("where({},{},{})".format, inner, inner, inner)
    ),
    max_leaves=8,
)


@pytest.mark.long
@settings(max_examples=500)
@given(formulas)
def test_separation_never_changes_a_value(text):
    source, x = (
        functions.of_domain(text, 2, "f", signals={}),
        np.random.default_rng(0).random((3, 8)),
    )
    for t in (0.4, 1.7) if isinstance(source, fh.Separable) else ():
        assert_allclose(source(x, t), value(text, x, t), atol=1e-12)


tokens = st.sampled_from(
    [
        *"xyt019.,+-*/^%()[]<>=&|!~:'\"\\ e\n\0π²−",
        "sin",
        "where",
        "max",
        "not",
        "lambda",
        "if",
        "1e999",
        "j",
    ]
)


@pytest.mark.long
@settings(max_examples=1500)
@given(st.text(max_size=20) | st.lists(tokens, max_size=12).map("".join))
def test_any_text_gives_numbers_or_our_error(text):
    with suppress(fh.InputError):
        assert np.asarray(value(text)).dtype == float
