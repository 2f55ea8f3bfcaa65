"""A scalar field at the saved times."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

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
from .stores import StoreValues
from .xdmf import SERIES, SeriesWriter, data_path


class Solution:
    """u at each of `times`, spread over the ranks. Solvers return it; its methods are collective,
    but one rank may print it.

    A time `t` must be one of `times`; left out, it is the last. `info` says how it was computed.
    In a porous medium, norms and mass cover the open pores, and u is 0 inside the solid.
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
    ) -> None:
        self.times, self.problem, self.info = np.array(times), problem, dict(info or {})
        self.error = error
        """The estimated error of `mass` and of the other curves, if it was asked for."""
        coordinates = self.info.get("coordinates", CARTESIAN)
        self.nodal = Nodal(space, self.times, values, open_cells, weights, stored, coordinates)
        """For the package's own use."""
        self.curves = curves or Curves({})
        """By name: `mass`, `fraction`, `out_SIDE`, `rate_SIDE`, `reservoir_SIDE`, `reacted`,
        `produced` and the probes, as far as the problem has them."""
        if weights is not None:
            self.curves = self.curves.with_leading({"mass": self.mass})

    @property
    def function_space(self) -> fem.FunctionSpace:
        return self.nodal.space.V

    @property
    def mesh(self) -> Any:
        return self.nodal.space.mesh

    def at(self, t: float | None = None) -> fem.Function:
        """u(t) as a new dolfinx Function."""
        return self.nodal.space.function(self.nodal.values[self.nodal.index(t)])

    def evaluate(self, x: Array, t: Times = None) -> Array:
        """u(x, t) at any points, of shape (3, n); NaN outside the domain or in the solid.

        An array of times gives a row for each.
        """
        which, leading = self.nodal.indices(t)
        points = callables.unpadded(x, self.nodal.space.dim)
        return self.nodal.sample(points, which).T.reshape(*leading, len(points))

    @cached_property
    def l2(self) -> Array:
        """‖u(t)‖ in L², for each time."""
        return np.array([self.nodal.norms.l2(values) for values in self.nodal.values])

    @cached_property
    def h1_semi(self) -> Array:
        """‖∇u(t)‖ in L², for each time."""
        return np.array([self.nodal.norms.h1_semi(values) for values in self.nodal.values])

    @cached_property
    def mass(self) -> Array:
        """∫ c u(t) dx, for each time. At t = 0 it is that of the data, not of their projection."""
        nodal = self.nodal
        if nodal.weights is None:
            raise InputError("This field has no capacity. Take the mass of the homogenized one.")
        on_this_rank = nodal.values[:, : nodal.space.owned] @ nodal.weights
        if nodal.stored is not None:
            on_this_rank = on_this_rank + nodal.stored.amounts
        mass = total(nodal.space.comm, on_this_rank)
        return np.where(self.times == 0, self.info.get("initial_mass", mass), mass)

    def write_xdmf(self, path: PathLike) -> None:
        """Write all times as the field `u`, for ParaView. The data go to an .h5 file beside it."""
        curves = {name: curve.tolist() for name, curve in self.curves.unchecked.items()}
        weights = self.nodal.weights
        if weights is not None and self.nodal.stored is not None:
            weights = np.vstack([weights, self.nodal.stored.weights])
        SeriesWriter(
            Path(path),
            self.nodal.space,
            self.times,
            self.nodal.layers,
            open_cells=self.nodal.open_cells,
            weights=weights,
            about={"info": self.info, "curves": curves, "unbounded": self.curves.unbounded},
        )

    @classmethod
    def read_xdmf(cls, path: PathLike, comm: Comm = WORLD) -> Self:
        """What `write_xdmf` or a run wrote, on any ranks; after a kill, the times saved."""
        with together(comm), hdf5.opened(data_path(Path(path)), SERIES) as (file, _):
            if "u" not in file or not file["complete"][0]:
                raise InputError(f"{path} holds no saved time of a field u.")
        with hdf5.opened(data_path(Path(path)), SERIES) as (file, about):
            space = hdf5.read_mesh(file, about, comm)
            rows = hdf5.rows_of_nodes(file, space, space.cell_ids)
            times = file["times"][: file["complete"][0]]
            return cls(
                space,
                times,
                np.array([hdf5.pick(file[f"u/{k}"], rows) for k in range(len(times))]),
                open_cells=hdf5.pick(file["open"], space.cell_ids) > 0 if "open" in file else None,
                weights=hdf5.pick(file["weights"], rows[: space.owned])
                if "weights" in file
                else None,
                info=about.get("info"),
                stored=StoreValues.read(file, len(times), rows, space.owned),
                curves=Curves(about.get("curves", {}), about.get("unbounded", ())).select(
                    range(len(times))
                ),
            )

    def to_pyvista(self, t: float | None = None) -> Any:
        """This rank's cells as a `pyvista.UnstructuredGrid`, with u(t) as the point array `u`."""
        import pyvista

        space, values = self.nodal.space, self.nodal.values[self.nodal.index(t)]
        if space.degree > 2:
            finer, space = self.at(t), Space.on(self.mesh, 2)
            (function := fem.Function(space.V)).interpolate(finer)
            values = function.x.array
        kind = space.geometry.kind
        cells = space.dofmap[:, reference.vtk_order(kind, space.degree)]
        cells = cells if self.nodal.open_cells is None else cells[self.nodal.open_cells]
        grid = pyvista.UnstructuredGrid(
            np.column_stack([np.full(len(cells), cells.shape[1]), cells]).ravel(),
            np.full(len(cells), reference.NAMES[kind, space.degree].vtk, dtype=np.uint8),
            callables.padded(space.points).T,
        )
        grid.point_data["u"] = values.copy()
        return grid

    def plot(self, t: float | None = None, path: PathLike | None = None) -> None:
        """Show u(t) with PyVista, or save the picture to `path`.

        Without a display it is saved as u.png; without OpenGL, Matplotlib draws it.
        """
        index = self.nodal.index(t)
        pictures.plot(
            self.nodal.space,
            f"u at t = {self.times[index]:g}",
            lambda: self.to_pyvista(t),
            lambda points: self.nodal.sample(points, [index])[:, 0],
            None if path is None else Path(path),
        )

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


def at_times(solution: Solution, times: Array) -> Solution:
    """The same field at some of its times."""
    nodal = solution.nodal
    which = [nodal.index(t) for t in times]
    if which == list(range(len(solution.times))):
        return solution
    stored = nodal.stored
    selected = Solution(
        nodal.space,
        nodal.times[which],
        nodal.values[which],
        open_cells=nodal.open_cells,
        weights=nodal.weights,
        problem=solution.problem,
        info=solution.info,
        error=None if solution.error is None else solution.error.select(which),
        curves=solution.curves.select(which),
        stored=None if stored is None else replace(stored, values=stored.values[which]),
    )
    selected.nodal.solve_again = nodal.solve_again
    return selected
