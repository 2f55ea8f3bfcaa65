"""`caputo`, and how a form with such terms becomes forms that DOLFINx can assemble.

There are two ways to carry the history of a term ∂^α e(u), and both keep it on u's own nodes:

- If e is linear in u and constant in time, then ∂^α e(u) = e(∂^α u), whatever the form does with
  it. The history is that of u.
- If the form only multiplies the term by things that are constant in time, the derivative can be
  taken out of the integral. The history is that of the assembled amount, which conserves it.

Anything else is refused, since neither way would keep its meaning.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..exceptions import InputError
from ..meshes.ufl_functions import is_ufl
from ..plumbing import checks


def caputo(expression: Any, alpha: float | fem.Constant) -> Any:
    """The Caputo derivative in time of a UFL expression, for use in a form for `solve_form`.

    - `expression`: of the unknown Function u, such as u, a part of it, grad(u) or u**2. It may
      have any shape.
    - `alpha`: the order, a number in (0, 1]. 1 is the ordinary derivative. A Constant is read when
      the solve starts.

    A form may have any number of these, with different orders. For an order that differs by
    subdomain, give each subdomain's measure its own term.
    """
    if (
        not is_ufl(expression)
        or isinstance(expression, ufl.Form)
        or not extract_domains(expression)
    ):
        raise InputError(
            "caputo takes a UFL expression of the unknown Function, as in caputo(u, 0.5) * v * dx."
        )
    if extract_type(expression, ufl.classes.Argument) or expression.ufl_free_indices:
        raise InputError(
            "caputo takes no trial or test function, and no free index. Write the unknown as a "
            "Function, and the test function outside: caputo(u, 0.5) * v * dx."
        )
    if _terms_in(expression):
        raise InputError(
            "A caputo within another is not supported. Make the inner one a second unknown, in a "
            "mixed space."
        )
    if isinstance(alpha, fem.Constant):
        return CaputoTerm(expression, alpha)
    if is_ufl(alpha):
        raise InputError(
            "The order of caputo must be a number or a Constant. For one that differs by "
            "subdomain, add terms such as caputo(u, 0.5) * v * dx(1) + caputo(u, 0.8) * v * dx(2)."
        )
    return CaputoTerm(expression, _order(alpha))


def _order(alpha: Any) -> float:
    alpha = alpha.value.tolist() if isinstance(alpha, fem.Constant) else alpha
    if checks.number("alpha", alpha) > 1:
        raise InputError(
            f"The order of caputo must lie in (0, 1], not {alpha}. Write a higher one as a system "
            "in a mixed space: make the rate w a second unknown, with the equation "
            "caputo(u, 1) = w. Then the order 1.5 of u is caputo(w, 0.5)."
        )
    return checks.order(alpha)


class CaputoTerm(ufl.Coefficient):
    """To UFL it is an unknown function of the right shape, which `split_form` replaces."""

    def __init__(self, expression: Any, alpha: float | fem.Constant) -> None:
        domain, shape = extract_domains(expression)[0], expression.ufl_shape
        cell = domain.ufl_coordinate_element().cell_type
        element = basix.ufl.element("Lagrange", cell, 3, shape=shape or None)
        super().__init__(ufl.FunctionSpace(domain, element))
        self.expression, self.alpha = expression, alpha

    def __ne__(self, other: object) -> bool:
        """`diff` asks this, and if so puts 0 in its own place before `split_form` can judge it."""
        return other is not self and other not in set(unique_pre_traversal(self.expression))

    @property
    def _cpp_object(self) -> Any:
        raise InputError("DOLFINx cannot assemble a form with caputo. Give it to solve_form.")


@dataclass
class SplitForm:
    """F = `rest` + Σ ∂^α `amounts`[α], where `rest` holds `rates`[α] for ∂^α u."""

    rest: ufl.Form
    rates: dict[float, fem.Function] = field(default_factory=dict)
    amounts: dict[float, ufl.Form] = field(default_factory=dict)
    constant_parts: list[Any] = field(default_factory=list)
    """The Functions and Constants that were moved past a derivative, and so must not change."""
    constant_orders: list[fem.Constant] = field(default_factory=list)


def split_form(F: ufl.Form, u: fem.Function, t: fem.Constant | None) -> SplitForm:
    """Collective."""
    _require_plain_derivatives(F, u)
    # While the terms are opaque, `diff` cannot take the rate of a variable for that variable.
    F = expand_derivatives(F)
    if not (terms := _terms_in(F)):
        raise InputError(
            "The form has no derivative in time. Add one, as in caputo(u, 0.5) * v * dx."
        )
    split, replacements = SplitForm(F), {}
    split.constant_orders = [each.alpha for each in terms if isinstance(each.alpha, fem.Constant)]
    tested = [term for each in _nodes(F, ufl.classes.Condition) for term in _terms_in(each)]
    for term in terms:
        expression, alpha = expand_derivatives(term.expression), _order(term.alpha)
        if u not in extract_coefficients(expression):
            raise InputError(
                "A caputo in the form does not hold u. It has to be the very Function that "
                "solve_form is given; write the derivative of a known function out."
            )
        if _is_linear(expression, u) and not _holds(expression, t):
            if alpha not in split.rates:
                split.rates[alpha] = fem.Function(u.function_space)
            # Not just u replaced, since an entry of a vector may be free of u, and has no rate.
            replacements[term] = expand_derivatives(
                ufl.derivative(expression, u, split.rates[alpha])
            )
            split.constant_parts += [part for part in _parts_of(expression) if part is not u]
            continue
        if term in tested:
            raise InputError(
                "The caputo of an expression that is nonlinear or holds t stands in a condition, "
                "which is not supported. Make the expression a second unknown in a mixed space."
            )
        stand_in = CaputoTerm(expression, alpha)
        factor = expand_derivatives(ufl.derivative(F, term, stand_in))
        others = [part for part in _parts_of(factor) if part is not stand_in]
        if any(part is u or part is t or isinstance(part, CaputoTerm) for part in others):
            raise InputError(
                "The caputo of an expression that is nonlinear or holds t is multiplied by "
                "something that varies in time too, which is not supported. Divide the equation "
                "by that factor, or make the expression a second unknown in a mixed space."
            )
        amount = ufl.replace(factor, {stand_in: expression})
        split.amounts[alpha] = split.amounts.get(alpha, 0) + amount
        split.constant_parts += others
        replacements[term] = ufl.zero(*expression.ufl_shape)
    split.rest = expand_derivatives(ufl.replace(F, replacements))
    return split


def all_parts(F: ufl.Form) -> list[Any]:
    """Its Functions and Constants, with those within its caputos."""
    inner = [part for term in _terms_in(F) for part in _parts_of(term.expression)]
    return [p for p in dict.fromkeys([*_parts_of(F), *inner]) if not isinstance(p, CaputoTerm)]


def _require_plain_derivatives(F: ufl.Form, u: fem.Function) -> None:
    """UFL's `diff` and `derivative` hold a caputo fixed. That is right for the rate of u beside u,
    as in a Lagrangian, and wrong for anything else that the caputo depends on.
    """
    for node in _nodes(F, ufl.classes.VariableDerivative | ufl.classes.CoefficientDerivative):
        operand, by = node.ufl_operands[:2]
        variables = by.ufl_operands if isinstance(by, ufl.classes.ExprList) else [by]
        for term, variable in product(_terms_in(operand), variables):
            is_rate = _holds(variable, u) and _is_linear(term.expression, u)
            if variable in set(unique_pre_traversal(term.expression)) and not is_rate:
                raise InputError(
                    "diff or derivative is taken of a caputo, with respect to something in it. "
                    "Take it inside instead, as in caputo(diff(energy, c), alpha)."
                )


def _nodes(F: ufl.Form, kind: Any) -> list[Any]:
    trees = (unique_pre_traversal(integral.integrand()) for integral in F.integrals())
    return [node for tree in trees for node in tree if isinstance(node, kind)]


def _terms_in(value: Any) -> list[CaputoTerm]:
    return [each for each in extract_coefficients(value) if isinstance(each, CaputoTerm)]


def _parts_of(value: Any) -> list[Any]:
    return [*extract_coefficients(value), *extract_constants(value)]


def _holds(value: Any, constant: Any) -> bool:
    return any(part is constant for part in _parts_of(value))


def _is_linear(expression: Any, u: fem.Function) -> bool:
    """Whether UFL would take it as a form's argument."""
    argument = ufl.TestFunction(u.function_space)
    try:
        check_integrand_arity(
            expand_derivatives(ufl.replace(expression, {u: argument})), (argument,)
        )
    except ArityMismatch:
        return False
    return True
