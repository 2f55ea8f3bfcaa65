"""What each part of a form depends on."""

from collections.abc import Collection
from functools import cache
from typing import Any

from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction


class Parts:
    """For a form on `mesh` with the Functions `unknowns`, in which the Constant `t` is the time and
    the Constants `updated` vary too.
    """

    def __init__(
        self, mesh: Any, unknowns: Collection[Any], t: Any, updated: Collection[Any]
    ) -> None:
        self.mesh, self.t, self._unknowns, self._updated = mesh, t, set(unknowns), set(updated)
        self.kinds = cache(self._kinds)
        """Which of "t", "updated", "x" and "unknown" a node holds."""

    def _kinds(self, node: Any) -> frozenset[str]:
        if node.ufl_operands:
            return frozenset().union(*map(self.kinds, node.ufl_operands))
        if node is self.t:
            return frozenset({"t"})
        if node in self._updated:
            return frozenset({"updated"})
        if node in self._unknowns or _has_no_value_in_cells(node):
            return frozenset({"unknown"})
        is_uniform = not isinstance(node, classes.GeometricQuantity | classes.Coefficient)
        return frozenset() if is_uniform else frozenset({"x"})

    def varies(self, node: Any) -> bool:
        return bool(self.kinds(node) & {"t", "updated"})


def _has_no_value_in_cells(node: Any) -> bool:
    if isinstance(node, classes.Coefficient):
        return bool(node.ufl_element().is_quadrature)
    return isinstance(node, classes.Argument | classes.GeometricFacetQuantity)


def plain(expression: Any) -> Any:
    """Without the labels of variables and the sides of facets, which say nothing about time."""
    return map_expr_dag(_Plain(), expression)


class _Plain(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Any, operand: Any, label: Any) -> Any:
        return operand

    def restricted(self, _: Any, operand: Any) -> Any:
        return operand
