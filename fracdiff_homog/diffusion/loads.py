"""The loads (w f, v) of initial data and sources, with the right total on any mesh."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..exceptions import InputError
from ..meshes import adaptive, features
from ..meshes.features import Features
from ..meshes.quadrature import Quadrature, fill
from ..plumbing import callables, compat, jit
from ..plumbing.linear import Product
from ..plumbing.parallel import Comm, on_root, together, warn
from ..plumbing.types import Array
from .forms import vector

# A total that is uncertain by more than this share of ∫ |f| gets a warning.
_TRUSTED = 5e-4


class Survey:
    """The features of data in a box, found once for all the meshes that a solve tries."""

    def __init__(self, bounds: Array, comm: Comm) -> None:
        self._bounds, self._comm = bounds, comm
        self._found: dict[tuple[Any, ...], tuple[Any, Features]] = {}

    def __call__(self, f: Any, *time: float, side: Array | None = None) -> Features:
        """In the whole box, or between the corners of a `side`. Collective."""
        if not callable(f):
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
                return features.scan(values, side)
            return features.scan(values, self._bounds, suspicious=not time)
        except (InputError, ValueError):  # f need not be defined outside the domain.
            unknown = Features.none(self._bounds.shape[1])
            return replace(unknown, varies=~unknown.varies)


class VolumeLoad:
    """(w f, v) for a fixed weight w, and any number or Python function f.

    Without a `survey`, f is only sampled at the Gauss points. An f(x, t) is integrated adaptively
    at every step if that makes a difference at any of `times`.
    """

    def __init__(
        self,
        quadrature: Quadrature,
        weight: Any,
        survey: Survey | None,
        times: Sequence[float] = (),
    ) -> None:
        self._quadrature, self._space = quadrature, quadrature.space
        self._test = weight * ufl.TestFunction(self._space.V)
        self._survey, self._times = survey, times
        self._rough: dict[str, bool] = {}

    def __call__(self, name: str, f: Any, *time: float) -> Array:
        quadrature, comm = self._quadrature, self._space.comm
        if time and not self._is_rough(name, f):
            points, product = self._as_matrix
            with together(comm):
                values = callables.sample(name, f, points, *time)
            return product(values)
        sampled = quadrature.coefficient()
        if callable(f) and self._survey is not None:
            found = self._adaptively(name, f, *time)
            self._warn_if_doubtful(name, found, bool(time))
            fill(sampled, slice(self._space.cell_count), found.values.ravel())
        else:
            with together(comm):
                for cells, points in quadrature.batches():
                    fill(sampled, cells, callables.sample(name, f, points))
        return vector(self._space, jit.form(sampled * self._test * quadrature.dx, comm))

    def _adaptively(self, name: str, f: Callable[..., Any], *time: float) -> adaptive.Sampled:
        assert self._survey is not None
        found = adaptive.sample(
            self._quadrature,
            lambda x: callables.sample_integrand(name, f, x, *time),
            self._survey(f, *time),
        )
        if found.singular_share > _TRUSTED:
            raise InputError(
                f"{name} is too singular to be integrated: it must be square-integrable, as "
                "x^(-1/4) is and 1/x is not. Look for a division by zero, or cut the peak off."
            )
        return found

    def _is_rough(self, name: str, f: Any) -> bool:
        if name not in self._rough:
            self._rough[name] = self._survey is not None and any(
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
