"""The correctors χ_j on a DOLFINx mesh. Those of an image are in voxels/correctors.py."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree as ET

import numpy as np
from dolfinx import fem

from ..fields import hdf5, xdmf
from ..meshes.space import Space
from ..plumbing.parallel import Comm
from ..plumbing.types import Array

KIND = "cell solution"


@dataclass(frozen=True)
class MeshCorrectors:
    """χ_1 … χ_d as functions of the points y of the sample. All methods are collective."""

    space: Space
    chi: Array
    """The nodal values of χ_j, in a row for each j."""
    kappa: Array
    """The magnitude of κ on each element, for pictures."""
    by_phase: Array | None = None
    """In a medium that is periodic in time, `chi` is the mean of these, at τ = (m + ½)/N."""

    def at_phase(self, tau: float) -> Self:
        """By trigonometric interpolation."""
        assert self.by_phase is not None
        count = len(self.by_phase)
        waves = np.exp(2j * np.pi * np.fft.rfftfreq(count, 1 / count) * (tau % 1 - 0.5 / count))
        weights = np.fft.irfft(waves.conj())
        return replace(self, chi=np.tensordot(weights, self.by_phase, 1), by_phase=None)

    def values(self, y: Array) -> Array:
        """χ_j(y), shape (points, j)."""
        return self.space.evaluate(self.chi.T, y)[0]

    def gradients(self, y: Array) -> Array:
        """∂χ_j/∂y_i, shape (points, j, i)."""
        return self.space.evaluate(self.chi.T, y, gradient=True)[0]

    def functions(self) -> list[fem.Function]:
        def build(_: fem.FunctionSpace) -> list[fem.Function]:
            return [self.space.function(chi, f"chi_{j + 1}") for j, chi in enumerate(self.chi)]

        return self.space.derived("correctors", build)

    def write(self, path: Path, about: Mapping[str, Any]) -> tuple[hdf5.DataFile, ET.Element]:
        """The data file, and the XDMF grid that its `kappa` and `chi_j` lie on."""
        space, layout = self.space, hdf5.mesh_layout(self.space)
        layout |= {f"chi_{j + 1}": ((space.size,), np.float64) for j in range(space.dim)}
        layout["kappa"] = (layout["cell_ids"][0], np.float64)
        by_phase = np.empty(0) if self.by_phase is None else self.by_phase.reshape(-1, space.local)
        if len(by_phase):
            layout["chi_by_phase"] = ((len(by_phase), space.size), np.float64)
        file = hdf5.DataFile(
            space.comm, path, KIND, layout, {**about, "mesh": hdf5.mesh_about(space)}
        )
        hdf5.write_mesh(file, space)
        file.write("kappa", self.kappa)
        for j, chi in enumerate(self.chi):
            file.write(f"chi_{j + 1}", chi[: space.owned])
        for row in range(len(by_phase)):
            file.write("chi_by_phase", by_phase[row, : space.owned], row)
        return file, xdmf.mesh_grid(file, space)

    @classmethod
    def read(cls, file: Any, about: Mapping[str, Any], comm: Comm) -> Self:
        space = hdf5.read_mesh(file, about["mesh"], comm)
        rows = hdf5.rows_of_nodes(file, space, space.cell_ids)
        chi = np.array([hdf5.pick(file[f"chi_{j + 1}"], rows) for j in range(space.dim)])
        by_phase = None
        if (stored := file.get("chi_by_phase")) is not None:
            found = [hdf5.pick(stored, rows, row) for row in range(len(stored))]
            by_phase = np.reshape(found, (len(stored) // space.dim, *chi.shape))
        return cls(space, chi, hdf5.pick(file["kappa"], space.cell_ids), by_phase)
