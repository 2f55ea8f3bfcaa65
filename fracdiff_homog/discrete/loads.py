"""Loads: the vectors that data add to F, with the right total on any mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import numpy as np
import ufl

from ..exceptions import InputError
from ..fields.curves import Output
from ..fractional.inputs import Input
from ..meshes import adaptive
from ..meshes.features import Features, scan
from ..meshes.quadrature import Quadrature, fill
from ..meshes.ufl_functions import is_ufl
from ..plumbing import callables, compat, jit
from ..plumbing.linear import Product
from ..plumbing.parallel import Comm, on_root, together, warn
from ..plumbing.types import Array
from ..problem.data import TimeSplit, checked_in_time
from ..problem.signals import Signal
from . import ufl_arguments
from .matrices import vector

Assemble = Callable[..., Array]
"""(name, f) or (name, f, t) ↦ the vector of f on the owned nodes. The name is for messages."""

# A total that is uncertain by more than this share of ∫ |f| gets a warning.
_TRUSTED = 5e-4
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
        switches = getattr(g, "switch_times", None)
        new = Input(checked_in_time(name, g), switches, is_table=isinstance(g, Signal))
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


class FeatureCache:
    """The jumps and peaks of data in a box, found once for all the meshes that a solve tries."""

    def __init__(self, bounds: Array, comm: Comm) -> None:
        self._bounds, self._comm = bounds, comm
        self._found: dict[tuple[Any, ...], tuple[Any, Features]] = {}

    def __call__(self, f: Any, *time: float, side: Array | None = None) -> Features:
        """In the whole box, or between the corners of a `side`. Collective."""
        # A Function on the solve's own mesh is smooth in each cell, and no rank knows all of it.
        if not callable(f) or getattr(f, "is_local", False):
            return Features.none(self._bounds.shape[1])
        key = (id(f), *time, None if side is None else side.tobytes())
        if key not in self._found:
            # With f itself, so that its id stays its own.
            self._found[key] = (f, on_root(self._comm, partial(self._scan, f, time, side)))
        return self._found[key][1]

    def _scan(self, f: Any, time: tuple[float, ...], side: Array | None) -> Features:
        def values(points: Array) -> Array:
            found = callables.real("", callables.call("", f, callables.padded(points), *time))
            return np.broadcast_to(found.ravel(), len(points))

        try:
            if side is not None:
                return scan(values, side)
            return scan(values, self._bounds, suspicious=not time)
        except (InputError, ValueError):  # f need not be defined outside the domain.
            unknown = Features.none(self._bounds.shape[1])
            return replace(unknown, varies=~unknown.varies)


class VolumeLoad:
    """(w f, v) for a fixed weight w, and any number, Python function or UFL f.

    Without `features`, f is only sampled at the Gauss points. An f(x, t) is integrated adaptively
    at every step if that makes a difference at any of `times`.
    """

    def __init__(
        self,
        quadrature: Quadrature,
        weight: Any,
        features: FeatureCache | None,
        times: Sequence[float] = (),
    ) -> None:
        self._quadrature, self._space = quadrature, quadrature.space
        self._test = weight * ufl.TestFunction(self._space.V)
        self._features, self._times = features, times
        self._rough: dict[str, bool] = {}
        self._compiled: dict[int, Any] = {}

    def __call__(self, name: str, f: Any, *time: float) -> Array:
        quadrature, comm = self._quadrature, self._space.comm
        if is_ufl(f):
            return self._of_ufl(name, f)
        if time and not self._is_rough(name, f):
            points, product = self._as_matrix
            with together(comm):
                values = callables.sample(name, f, points, *time)
            return product(values)
        sampled = quadrature.coefficient()
        if callable(f) and self._features is not None:
            found = self._adaptively(name, f, *time)
            self._warn_if_doubtful(name, found, bool(time))
            fill(sampled, slice(self._space.cell_count), found.values.ravel())
        else:
            with together(comm):
                for cells, points in quadrature.batches():
                    fill(sampled, cells, callables.sample(name, f, points))
        return vector(self._space, jit.form(sampled * self._test * quadrature.dx, comm))

    def _of_ufl(self, name: str, f: Any) -> Array:
        """A linear form is the load as it stands."""
        if id(f) not in self._compiled:
            ufl_arguments.require_load(name, f, self._space)
            form = f if isinstance(f, ufl.Form) else f * self._test * ufl.dx(self._space.mesh)
            self._compiled[id(f)] = jit.form(form, self._space.comm)
        return vector(self._space, self._compiled[id(f)])

    def _adaptively(self, name: str, f: Callable[..., Any], *time: float) -> adaptive.Sampled:
        assert self._features is not None
        found = adaptive.sample(
            self._quadrature,
            lambda x: callables.sample_integrand(name, f, x, *time),
            self._features(f, *time),
        )
        if found.singular_share > _TRUSTED:
            raise InputError(
                f"{name} is too singular to be integrated: it must be square-integrable, as "
                "x^(-1/4) is and 1/x is not. Look for a division by zero, or cut the peak off."
            )
        return found

    def _is_rough(self, name: str, f: Any) -> bool:
        if name not in self._rough:
            self._rough[name] = self._features is not None and any(
                self._adaptively(name, f, t).gain > _TRUSTED / 5 for t in self._times
            )
        return self._rough[name]

    def _warn_if_doubtful(self, name: str, found: adaptive.Sampled, timed: bool) -> None:
        if found.error > _TRUSTED:
            warn(
                f"{name} has jumps or narrow features that cannot be integrated on this mesh, so "
                "its total may be wrong. Use a mesh that follows them, or smooth them.",
                self._space.comm,
            )
        elif found.size == 0 and not timed:
            warn(
                f"{name} is 0 at every point that was tried. If it has a very narrow peak, widen "
                "that; if it is meant to be 0, give the number 0.",
                self._space.comm,
            )

    @cached_property
    def _as_matrix(self) -> tuple[Array, Product]:
        """The points, and the matrix from f there to the load: at every step, far the quicker."""
        quadrature = self._quadrature
        Q = quadrature.coefficient().function_space
        points = np.empty((Q.dofmap.index_map.size_local, self._space.dim), order="F")
        for cells, batch in quadrature.batches():
            points[Q.dofmap.list[cells].ravel()] = batch
        form = jit.form(ufl.TrialFunction(Q) * self._test * quadrature.dx, self._space.comm)
        matrix = compat.assemble_matrix(form)
        matrix.assemble()
        return points, Product(matrix)
