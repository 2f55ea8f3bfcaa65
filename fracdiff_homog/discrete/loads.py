"""Loads: the vectors that data add to F, with the right total on any mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import ufl

from ..fields.curves import Output
from ..fractional.inputs import Input
from ..meshes.quadrature import Quadrature, fill
from ..meshes.ufl_functions import is_ufl
from ..plumbing import callables, compat, jit
from ..plumbing.linear import Product
from ..plumbing.parallel import together
from ..plumbing.types import Array
from ..problem.data import TimeSplit, checked_in_time
from ..problem.signals import Signal
from . import ufl_arguments
from .matrices import vector
from .sampling import Sampler

Assemble = Callable[..., Array]
"""(name, f) or (name, f, t) ↦ the vector of f on the owned nodes. The name is for messages."""

# A fit makes new functions of time as its parameters change, so only the latest are remembered.
_MOST_INPUTS = 64


class InputCache:
    """One `Input` for each g(t), so that its switches are found once for all meshes."""

    def __init__(self) -> None:
        self._known: list[tuple[Any, Input]] = []

    def __call__(self, name: str, g: Any) -> Input:
        for function, known in self._known:
            if function is g or function == g:
                return known
        switches, peaks = (getattr(g, key, None) for key in ("switch_times", "peak_times"))
        new = Input(checked_in_time(name, g), switches, isinstance(g, Signal), peaks)
        self._known = [*self._known[-_MOST_INPUTS:], (g, new)]
        return new


@dataclass(frozen=True)
class Load:
    """A datum that may vary in time, and how to assemble it."""

    name: str
    datum: Any
    assemble: Assemble
    output: Output | None
    """The curve that counts what it adds, if any does."""


@dataclass(frozen=True)
class LoadVector:
    """A load on all layers of the owned nodes: `steady` + Σ g_i(t) F_i + `general`(t)."""

    output: Output | None
    steady: Array
    inputs: tuple[tuple[Input, Array], ...]
    general: Callable[[float], Array] | None

    @classmethod
    def of(cls, load: Load, length: int, inputs: InputCache) -> Self:
        def assemble(f: Any, *time: float) -> Array:
            assembled = load.assemble(load.name, f, *time)
            missing = length - len(assembled)  # The stores' layers, for a load on a side.
            return np.pad(assembled, (0, missing)) if missing else assembled

        @lru_cache(maxsize=1)  # The step asks for it, and then the mass balance.
        def general(t: float) -> Array:
            return assemble(load.datum, t)

        split = TimeSplit.of(load.name, load.datum)
        return cls(
            load.output,
            sum((factor * assemble(f) for factor, f in split.steady), np.zeros(length)),
            tuple((inputs(load.name, g), assemble(f)) for g, f in split.products),
            None if split.general is None else general,
        )

    def at(self, t: float) -> Array:
        load = self.steady + sum(g(np.array([t]))[0] * part for g, part in self.inputs)
        return load if self.general is None else load + self.general(t)


class VolumeLoad:
    """(w f, v) for a fixed weight w, and any number, Python function or UFL f."""

    def __init__(self, quadrature: Quadrature, weight: Any, sampler: Sampler) -> None:
        self._quadrature, self._space, self._sampler = quadrature, quadrature.space, sampler
        self._test = weight * ufl.TestFunction(self._space.V)
        self._compiled: dict[int, Any] = {}

    def __call__(self, name: str, f: Any, *time: float) -> Array:
        quadrature, comm, sampler = self._quadrature, self._space.comm, self._sampler
        if is_ufl(f):
            return self._of_ufl(name, f)
        if time:
            points, product = self._as_matrix
            if sampler.is_rough(name, f):
                return product(sampler.at(name, f, *time).ravel())
            with together(comm):
                values = callables.sample(name, f, points, *time)
            return product(values)
        sampled = quadrature.coefficient()
        if callable(f):
            values = sampler.of_space(name, f).ravel()
        else:
            values = callables.sample(name, f, np.zeros((1, self._space.dim)))
        fill(sampled, slice(self._space.cell_count), values)
        return vector(self._space, jit.form(sampled * self._test * quadrature.dx, comm))

    def _of_ufl(self, name: str, f: Any) -> Array:
        """A linear form is the load as it stands."""
        if id(f) not in self._compiled:
            ufl_arguments.require_load(name, f, self._space)
            form = f if isinstance(f, ufl.Form) else f * self._test * ufl.dx(self._space.mesh)
            self._compiled[id(f)] = jit.form(form, self._space.comm)
        return vector(self._space, self._compiled[id(f)])

    @cached_property
    def _as_matrix(self) -> tuple[Array, Callable[[Array], Array]]:
        """The points, and the map from f there to the load: at every step, far the quicker."""
        quadrature = self._quadrature
        Q = quadrature.coefficient().function_space
        form = jit.form(ufl.TrialFunction(Q) * self._test * quadrature.dx, self._space.comm)
        matrix = compat.assemble_matrix(form)
        matrix.assemble()
        product = Product(matrix)
        order = np.argsort(Q.dofmap.list[: self._space.cell_count].ravel())
        points = np.asfortranarray(self._space.geometry.map(quadrature.places))
        return points, lambda values: product(values[order])
