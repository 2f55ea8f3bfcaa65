"""`caputo`, and how a form with such terms becomes forms that DOLFINx can assemble.

There are two ways to carry the history of a term ∂^α e(u), and both keep it on u's own nodes:

- If e is linear in u and constant in time, then ∂^α e(u) = e(∂^α u), whatever the form does with
  it. The history is that of u.
- If the form only multiplies the term by things that are constant in time, the derivative can be
  taken out of the integral. The history is that of the assembled amount, which conserves it.
"""

from dataclasses import dataclass, field
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.domain import extract_domains

from ..exceptions import InputError
from ..meshes.ufl_functions import is_ufl
from ..plumbing import checks


def caputo(expression: Any, alpha: float) -> Any:
    """The Caputo derivative in time of a UFL expression, for use in a form for `solve_form`.

    - `expression`: of the unknown Function u, such as u, a part of it, grad(u) or u**2. It may
      have any shape.
    - `alpha`: the order, a number in (0, 1]. 1 is the ordinary derivative.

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
        alpha = alpha.value.tolist()
    elif is_ufl(alpha):
        raise InputError(
            "The order of caputo must be a number. For one that differs by subdomain, add terms "
            "such as caputo(u, 0.5) * v * dx(1) + caputo(u, 0.8) * v * dx(2)."
        )
    return CaputoTerm(expression, checks.order(alpha))


class CaputoTerm(ufl.Coefficient):
    """To UFL it is an unknown function of the right shape, which `split_form` replaces."""

    def __init__(self, expression: Any, alpha: float) -> None:
        domain, shape = extract_domains(expression)[0], expression.ufl_shape
        cell = domain.ufl_coordinate_element().cell_type
        element = basix.ufl.element("Lagrange", cell, 3, shape=shape or None)
        super().__init__(ufl.FunctionSpace(domain, element))
        self.expression, self.alpha = expression, alpha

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


def split_form(F: ufl.Form, u: fem.Function, t: fem.Constant | None) -> SplitForm:
    """Collective."""
    if not (terms := _terms_in(F)):
        raise InputError(
            "The form has no derivative in time. Add one, as in caputo(u, 0.5) * v * dx."
        )
    split, replacements = SplitForm(F), {}
    for term in terms:
        expression, alpha = term.expression, term.alpha
        if u not in extract_coefficients(expression):
            raise InputError(
                "A caputo in the form does not hold u. It has to be the very Function that "
                "solve_form is given; write the derivative of a known function out."
            )
        if _is_linear(expression, u) and not _holds(expression, t):
            if alpha not in split.rates:
                split.rates[alpha] = fem.Function(u.function_space)
            replacements[term] = ufl.replace(expression, {u: split.rates[alpha]})
            split.constant_parts += [part for part in _parts_of(expression) if part is not u]
            continue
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
