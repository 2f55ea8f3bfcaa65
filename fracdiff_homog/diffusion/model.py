"""The matrices of the semi-discrete problem, on the unknowns that are free."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..exceptions import InputError, SolverError
from ..fractional.system import Pencil
from ..meshes.space import Space
from ..plumbing.linear import Product
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array, PetscOptions
from ..problem import Reservoir
from . import forms
from .boundary import Boundary
from .unknowns import Unknowns, index_set

# Bounds on the relative effect of rounding: one that needs no closer look, and one that is refused.
_HARMLESS, _RUINOUS = 1e-6, 4e-3


class Model:
    """Of M and K it keeps the pencil on the unknowns, and the rows M_b and K_b of fixed nodes."""

    layers = 1
    """How many values each node has."""

    def __init__(
        self,
        space: Space,
        material: forms.Material,
        boundary: Boundary,
        petsc_options: PetscOptions,
        stretched: bool = False,
    ) -> None:
        self.space, self.boundary, self.open_cells = space, boundary, material.open_cells
        self.coordinates, self._diffusivity = material.coordinates, material.diffusivity
        self.connected = material.open_cells is None and material.span is None
        """Whether nothing in the coefficients cuts the domain into parts."""
        self.rounding = 0.0
        """The relative error that rounding in K may cause, once it has been checked."""
        solved = ~boundary.fixed.mask
        if self.open_cells is not None:
            solved &= space.marked(space.dofmap[self.open_cells])[: space.owned]
        self.unknowns = Unknowns(space, solved, boundary.baths)
        self.fixed = np.flatnonzero(boundary.fixed.mask)
        self.reacting = (
            None if material.reaction is None else forms.reaction_vector(space, material)
        )
        """∫ k c φ_i."""
        whole = forms.matrices(space, material, [film.matrix for film in boundary.films.values()])
        self.weights = Product(whole[0])(np.ones(space.owned))
        """∫ c φ_i."""
        self.capacity = float(total(space.comm, self.weights.sum()))
        rows, columns = index_set(space, self.fixed), index_set(space, np.arange(space.owned))
        self._M_b, self._K_b = (Product(matrix.createSubMatrix(rows, columns)) for matrix in whole)
        mass, stiffness = map(self.unknowns.reduce, whole)
        if boundary.baths:
            volumes = mass.createVecLeft()
            volumes.array[:] = self.in_baths(lambda bath: bath.volume)
            mass.setDiagonal(volumes, addv=True)
        self._held = anywhere(space.comm, len(self.fixed))
        floating = not (self._held or boundary.films or self.reacting is not None)
        self.pencil = Pencil(mass, stiffness, space.dim, floating, petsc_options, stretched)

    def in_baths(self, quantity: Callable[[Reservoir], float]) -> Array:
        """A quantity of each reservoir at its unknown, and 0 at the others."""
        values = np.zeros(len(self.unknowns.nodes))
        for key, bath in self.boundary.baths.items():
            values[self.unknowns.of_bath[key]] = quantity(bath.reservoir)
        return values

    @cached_property
    def draw(self) -> Array:
        """K·1 without rounding: what films and the reaction take from u = 1."""
        draws = [film.draw for film in self.boundary.films.values()]
        if self.reacting is not None:
            draws.append(self.reacting)
        return sum(map(self.padded, draws), np.zeros(len(self.weights)))

    @cached_property
    def settling(self) -> float:
        """A generous t^α by which all has settled; infinite if that is not known. Collective."""
        if self._diffusivity is None or not self._diffusivity[0] > 0:
            return np.inf
        crossing = float(np.sum(np.ptp(self.space.bounds, axis=0) ** 2)) / self._diffusivity[0]
        held, drawn = total(self.space.comm, np.array([self.weights.sum(), self.draw.sum()]))
        if self.pencil.has_constant_nullspace and len(self.boundary.baths) < 2:
            return crossing
        leaking = self.pencil.volume / drawn if drawn and not self._held else 0.0
        return crossing * max(self.pencil.volume / held, 1.0) + leaking

    def check_rounding(self, sigma: float) -> None:
        """Refuse a problem that rounding would spoil by the time t = σ^(1/α). Collective."""
        pencil = self.pencil
        if not pencil.size:
            return
        sigma = min(sigma, self.settling)
        self.rounding = np.finfo(float).eps * sigma * pencil.mean_rate
        if self.rounding < _HARMLESS:
            self.rounding = 0.0
            return
        # Any later, and rounding may spoil the very solution by which it is judged.
        sigma *= min(1.0, 0.1 / self.rounding)
        slope = self.places.sum(axis=1)
        try:
            smooth = pencil.solve(
                sigma, pencil.M(slope if pencil.has_constant_nullspace else 1 + slope)
            )
            self.rounding = pencil.rounding(smooth, sigma)
        except SolverError:
            if self.rounding <= _RUINOUS:
                raise
        pencil.release()
        if self.rounding > _RUINOUS:
            raise InputError(self._too_stiff())

    def _too_stiff(self) -> str:
        slowest, fastest = self._diffusivity or (0.0, 0.0)
        contrast = fastest / slowest if slowest > 0 else None
        if contrast is None or contrast >= 1e4:
            return (
                f"The contrast in kappa{f', {contrast:.0e},' if contrast else ''} is more than "
                "rounding can carry on this mesh. A phase 1e5 times quicker than its neighbours "
                "already acts as if it were infinitely quick, so lower the largest kappa, or use "
                "fewer cells."
            )
        if not (self._held or self.pencil.has_constant_nullspace):
            return (
                "Rounding would spoil this solve: diffusion is too quick beside the transfer or "
                "the reaction. Where it is 1e5 times quicker u is uniform already, so lower kappa."
            )
        return (
            "Rounding would spoil this solve: the elements are too thin beside the length of the "
            "domain, which acts like a huge contrast. Use fewer cells across a thin domain."
        )

    def coupling(self, on_fixed: Array) -> tuple[Array, Array]:
        """(M_bᵀ g, K_bᵀ g) on the unknowns, for values g on the fixed nodes."""
        held, pull = (self.padded(rows.transposed(on_fixed)) for rows in (self._M_b, self._K_b))
        return self.unknowns.restrict(held), self.unknowns.restrict(pull)

    def on_fixed(self, values: Array) -> tuple[Array, Array]:
        """(M_b u, K_b u), for values on the owned nodes."""
        return self._M_b(values[: self.space.owned]), self._K_b(values[: self.space.owned])

    def padded(self, load: Array) -> Array:
        """On all layers, from a load that may have only the first."""
        missing = self.layers * self.space.owned - len(load)
        return np.pad(load, (0, missing)) if missing else load

    def with_ghosts(self, values: Array) -> Array:
        """Collective."""
        layers = values.reshape(self.layers, self.space.owned)
        return np.concatenate([self.space.with_ghosts(layer) for layer in layers])

    def owned(self, values: Array) -> Array:
        """The inverse of `with_ghosts`, along the last axis."""
        layers = values.reshape(*values.shape[:-1], self.layers, self.space.local)
        return layers[..., : self.space.owned].reshape(
            *values.shape[:-1], self.layers * self.space.owned
        )

    @property
    def places(self) -> Array:
        """Where each unknown lies, in the unit box."""
        low, high = self.space.bounds
        return (self.space.points[self.unknowns.nodes % max(self.space.owned, 1)] - low) / (
            high - low
        )

    def held(self, t: float) -> Array:
        """g(t) on the fixed nodes."""
        fixed = self.boundary.fixed
        if fixed.values is None:
            return np.zeros(len(self.fixed))
        return fixed.values(t)[self.fixed] if fixed.varies else self._constant

    @cached_property
    def _constant(self) -> Array:
        assert self.boundary.fixed.values is not None
        return self.boundary.fixed.values(0.0)[self.fixed]

    def expand(self, unknowns: Array, t: float) -> Array:
        """u on all nodes, from its free values."""
        values = self.unknowns.expand(unknowns)
        values[self.fixed] = self.held(t)
        return self.with_ghosts(values)

    def destroy(self) -> None:
        """Free the matrices now: under MPI, garbage collection only marks them. Collective."""
        self.pencil.release()
        for product in (self.pencil.M, self.pencil.K, self._M_b, self._K_b):
            product.matrix.destroy()
