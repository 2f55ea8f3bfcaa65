"""A field at the saved times: a scalar, or one with several components."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..exceptions import InputError
from ..meshes import reference
from ..meshes.coordinates import CARTESIAN
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.parallel import WORLD, Comm, together, total
from ..plumbing.types import Array, PathLike
from ..problem import Problem
from . import display, hdf5, pictures
from .curves import Curves
from .errorbar import ErrorBar
from .nodal import Nodal, Times
from .restart import saved_field
from .stores import StoreValues
from .xdmf import SERIES, SeriesWriter, data_path, field_names


class Solution:
    """The field u at each of the saved `times`, with its norms and curves. The solvers return it.

    A method's argument `t` must be one of `times`, and is the last of them by default. In a porous
    medium, the norms and the mass are taken over the open pores, and u is 0 inside the solid.
    Where there is a partition coefficient, u is the medium's own concentration, which jumps.

    The field is distributed over the MPI ranks, so all ranks must call its methods and read its
    norms. Printing it on one rank alone is safe.
    """

    def __init__(
        self,
        space: Space,
        times: Array,
        values: Array,
        *,
        open_cells: Array | None = None,
        weights: Array | None = None,
        problem: Problem | None = None,
        info: Mapping[str, Any] | None = None,
        error: ErrorBar | None = None,
        curves: Curves | None = None,
        stored: StoreValues | None = None,
        partition: Array | None = None,
    ) -> None:
        self.times = np.array(times)
        """The saved times, in increasing order."""
        self.problem = problem
        """The `Problem` that was solved, or None if it is not known."""
        self.info = dict(info or {})
        """How it was computed: the method, the number of nodes and of steps, and so on."""
        self.error = error
        """The error bar of `mass` and of the other curves, or None if none was asked for."""
        coordinates = self.info.get("coordinates", CARTESIAN)
        self.nodal = Nodal(
            space, self.times, values, open_cells, weights, stored, coordinates, partition
        )
        """The underlying arrays. They are not part of the public API."""
        self.curves = curves or Curves({})
        """An array over `times` for each of `mass`, `fraction`, `out_SIDE`, `rate_SIDE`,
        `reservoir_SIDE`, `reacted`, `produced`, the probes and the means, where it has them."""
        if weights is not None or "mass" in self.curves:
            self.curves = self.curves.with_leading({"mass": self.mass})

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The DOLFINx function space of u."""
        return self.nodal.space.V if self.nodal.partition is None else self.nodal.space.broken

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self.nodal.space.mesh

    def at(self, t: float | None = None) -> fem.Function:
        """u at the saved time `t`, as a new DOLFINx Function."""
        return saved_field(self.nodal, self.nodal.index(t), self.problem, self.curves, self.info)

    def evaluate(self, x: Array, t: Times = None) -> Array:
        """The values of u at any points.

        - `x`: the points, of shape (3, n) or (dim, n).
        - `t`: a saved time, or an array of them.

        Returns n values, or a row of them for each time. A point outside the domain or in the solid
        gets NaN.
        """
        which, leading = self.nodal.indices(t)
        points = callables.unpadded(x, self.nodal.space.dim)
        return self.nodal.sample(points, which).T.reshape(*leading, len(points))

    @cached_property
    def l2(self) -> Array:
        """The L² norm of u, for each time."""
        return np.array([self.nodal.norms.l2(values) for values in self.nodal.values])

    @cached_property
    def h1_semi(self) -> Array:
        """The H¹ seminorm of u, which is the L² norm of ∇u, for each time."""
        return np.array([self.nodal.norms.h1_semi(values) for values in self.nodal.values])

    @cached_property
    def mass(self) -> Array:
        """The mass ∫ c u dx, for each time, including what any stores hold. With an isotherm it
        is ∫ c θ(u) dx.

        At t = 0 it is the mass of the initial data, not of their projection onto the mesh.
        """
        nodal = self.nodal
        if "mass" in self.curves:  # From the stepper, which also knows any isotherm.
            return self.curves["mass"]
        if nodal.weights is None:
            raise InputError("This field has no capacity. Take the mass of the homogenized one.")
        on_this_rank = nodal.values[:, : nodal.space.owned] @ nodal.weights
        if nodal.stored is not None:
            on_this_rank = on_this_rank + nodal.stored.amounts
        mass = total(nodal.space.comm, on_this_rank)
        if uncounted := self.info.get("uncounted_mass"):  # A store with an order starts empty.
            mass = mass - np.interp(self.times, uncounted["times"], uncounted["values"])
        return np.where(self.times == 0, self.info.get("initial_mass", mass), mass)

    def write_xdmf(self, path: PathLike) -> None:
        """Write all saved times to the XDMF file `path`, as the field `u`, for ParaView.

        The data go to an .h5 file beside it. `read_xdmf` reads them back.
        """
        curves = {name: curve.tolist() for name, curve in self.curves.unchecked.items()}
        weights = self.nodal.weights
        if weights is not None and self.nodal.stored is not None:
            weights = np.vstack([weights, self.nodal.stored.weights])
        SeriesWriter(
            Path(path),
            self.nodal.space,
            self.times,
            self.nodal.states,
            open_cells=self.nodal.open_cells,
            weights=weights,
            partition=self.nodal.partition,
            about={"info": self.info, "curves": curves, "unbounded": self.curves.unbounded},
        )

    @classmethod
    def read_xdmf(cls, path: PathLike, comm: Comm = WORLD) -> "Solution":
        """Read a solution that `write_xdmf` or a run wrote to `path`.

        `comm` may have any number of ranks. If the run was killed, the result has the times that
        were saved until then.
        """
        # Check the file first, in a block that does not communicate, so that all ranks fail alike.
        with together(comm), hdf5.opened(data_path(Path(path)), SERIES) as (file, _):
            count = sum(name.partition("_")[0] == "u" for name in file)
            if not count or not file["complete"][0]:
                raise InputError(f"{path} holds no saved time of a field u.")
        with hdf5.opened(data_path(Path(path)), SERIES) as (file, about):
            space = hdf5.read_mesh(file, about, comm)
            rows = hdf5.rows_of_nodes(file, space, space.cell_ids)
            times = file["times"][: file["complete"][0]]
            open_cells = weights = partition = None
            if "partition" in file:
                partition = hdf5.pick(file["partition"], space.cell_ids)
            if "open" in file:
                open_cells = hdf5.pick(file["open"], space.cell_ids) > 0
            if "weights" in file:
                weights = hdf5.pick(file["weights"], rows[: space.owned])
            curves = Curves(about.get("curves", {}), about.get("unbounded", ()))
            components = [
                Solution(
                    space,
                    times,
                    np.array([hdf5.pick(file[f"{name}/{k}"], rows) for k in range(len(times))]),
                    open_cells=open_cells,
                    weights=weights,
                    info=about.get("info"),
                    stored=StoreValues.read(file, len(times), rows, space.owned),
                    curves=curves.select(range(len(times))),
                    partition=partition,
                )
                for name in field_names(count)
            ]
        return components[0] if count == 1 else MixedSolution(components, components[0].info)

    def to_pyvista(self, t: float | None = None) -> Any:
        """This rank's cells as a `pyvista.UnstructuredGrid`, with u(t) as the point array `u`."""
        import pyvista

        space, values = self.nodal.space, self.nodal.values[self.nodal.index(t)]
        if space.degree > 2:  # We have VTK's node order only up to degree 2.
            space = Space.on(self.mesh, 2)
            function = fem.Function(space.V)
            function.interpolate(self.at(t))
            values = function.x.array
        kind = space.geometry.kind
        cells, points = space.dofmap, space.points
        if self.nodal.partition is not None:  # Each cell gets nodes of its own.
            points, values = points[cells.ravel()], self.nodal.on_cells(self.nodal.index(t)).ravel()
            cells = np.arange(cells.size).reshape(cells.shape)
        cells = cells[:, reference.vtk_order(kind, space.degree)]
        cells = cells if self.nodal.open_cells is None else cells[self.nodal.open_cells]
        grid = pyvista.UnstructuredGrid(
            np.column_stack([np.full(len(cells), cells.shape[1]), cells]).ravel(),
            np.full(len(cells), reference.NAMES[kind, space.degree].vtk, dtype=np.uint8),
            callables.padded(points).T,
        )
        grid.point_data["u"] = values.copy()
        return grid

    def plot(self, t: float | None = None, path: PathLike | None = None) -> None:
        """Show u(t) in a PyVista window, or save the picture to `path`.

        Without a window and a `path`, a notebook shows it inline, and a script saves it as u.png.
        Without OpenGL, Matplotlib draws it.
        """
        index = self.nodal.index(t)
        pictures.plot(
            self.nodal.space,
            f"u at t = {self.times[index]:g}",
            lambda: self.to_pyvista(t),
            lambda points: self.nodal.sample(points, [index])[:, 0],
            None if path is None else Path(path),
        )

    def altered(self, **arguments: Any) -> "Solution":
        """A copy with other arguments of the constructor. It is not part of the public API."""
        arrays = ("times", "values", "open_cells", "weights", "stored", "partition")
        own = {name: getattr(self.nodal, name) for name in arrays}
        own |= {name: getattr(self, name) for name in ("problem", "info", "error", "curves")}
        copy = Solution(self.nodal.space, **own | arguments)
        copy.nodal.solve_again, copy.nodal.lines = self.nodal.solve_again, self.nodal.lines
        return copy

    def __repr__(self) -> str:
        first, last = self.times[0], self.times[-1]
        when = f"{len(self.times)} times, from {first:g} to {last:g}"
        text = f"Solution on {self.nodal.space.size:,} nodes at "
        text += when if len(self.times) > 1 else f"t = {last:g}"
        if "mass" in self.curves:
            error = np.nan if self.error is None else self.error.mass[-1]
            text += f"; last mass {display.number(self.curves['mass'][-1], error)}"
        return f"<{text}>"

    def _repr_html_(self) -> str:
        errors = {} if self.error is None else {"mass": self.error.mass, **self.error.curves}
        columns = [("t", self.times), *self.curves.meaningful.items()]
        return display.series(display.title_of(self), columns, errors)


class MixedSolution(Solution):
    """What `solve_form` gives for a vector-valued, mixed or discontinuous u.

    `at` gives the whole Function, and the norms are those of all components together. `mass` and
    `evaluate` have an axis for the components. For a picture, take one of the `components`.
    """

    def __init__(
        self,
        components: Sequence[Solution],
        info: Mapping[str, Any],
        whole: tuple[fem.FunctionSpace, Array] | None = None,
    ) -> None:
        first = components[0].nodal
        super().__init__(first.space, first.times, first.values, info=info)
        self.components = list(components)
        """A scalar solution for each entry of u, in UFL's order."""
        self._whole = whole
        """Its space, and its owned degrees of freedom at each time."""

    @property
    def function_space(self) -> fem.FunctionSpace:
        if self._whole is None:
            raise InputError("A file holds only the components. Take components[k].at(t).")
        return self._whole[0]

    def at(self, t: float | None = None) -> fem.Function:
        function = fem.Function(self.function_space, name="u")
        assert self._whole is not None
        owned = self._whole[1][self.nodal.index(t)]
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def evaluate(self, x: Array, t: Times = None) -> Array:
        return np.stack([each.evaluate(x, t) for each in self.components], axis=-2)

    @cached_property
    def l2(self) -> Array:
        return np.linalg.norm([each.l2 for each in self.components], axis=0)

    @cached_property
    def h1_semi(self) -> Array:
        return np.linalg.norm([each.h1_semi for each in self.components], axis=0)

    @cached_property
    def mass(self) -> Array:
        return np.column_stack([each.mass for each in self.components])

    def write_xdmf(self, path: PathLike) -> None:
        """The components are the fields u_0, u_1, …; a single one is u."""
        first = self.components[0].nodal
        SeriesWriter(
            Path(path),
            first.space,
            self.times,
            np.hstack([each.nodal.values for each in self.components]),
            names=field_names(len(self.components)),
            weights=first.weights,
            about={"info": self.info},
        )

    def to_pyvista(self, t: float | None = None) -> Any:
        grids = [each.to_pyvista(t) for each in self.components]
        grids[0].point_data["u"] = np.squeeze(np.column_stack([grid["u"] for grid in grids]))
        return grids[0]

    def plot(self, t: float | None = None, path: PathLike | None = None) -> None:
        if len(self.components) > 1:
            raise InputError("A picture shows one component. Take components[k].plot().")
        self.components[0].plot(t, path)


def at_times(solution: Solution, times: Array) -> Solution:
    """The solution at some of its saved times."""
    nodal = solution.nodal
    which = [nodal.index(t) for t in times]
    if which == list(range(len(solution.times))):
        return solution
    stored = nodal.stored
    selected = solution.altered(
        times=nodal.times[which],
        values=nodal.values[which],
        error=None if solution.error is None else solution.error.select(which),
        curves=solution.curves.select(which),
        stored=None if stored is None else replace(stored, values=stored.values[which]),
    )
    if nodal.companion is not None:
        selected.nodal.companion = nodal.companion.select(which)
    return selected
