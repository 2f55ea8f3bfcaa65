"""The result of homogenization."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from .. import callables
from .._types import Array, PathLike
from ..exceptions import InputError
from ..fields import display, store, xdmf
from ..media import Medium, Microstructure, conductivity
from ..media.layouts import VoxelLayout
from ..media.period import Period
from ..parallel import WORLD, Comm, on_root, together
from . import brackets, fluxes
from .correctors import KIND, Correctors, MeshCorrectors
from .voxels.correctors import VoxelCorrectors

_MATRICES = ("tensor", "lower", "upper", "voigt", "reuss")
_ESTIMATE = ("estimate", "uncertainty")
_signatures: WeakKeyDictionary[object, list[float]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellSolution:
    """The effective tensor κ*_ij = ⟨κ (e_j + ∇χ_j)·e_i⟩ and the correctors χ_j.

    As quadratic forms, reuss ≤ lower ≤ κ* ≤ upper ≤ voigt, where κ* is the exact tensor of the
    voxels. Entries for directions that were not asked for are NaN.
    """

    tensor: Array
    """κ*, by finite elements, unless only finite volumes were asked for."""
    estimate: Array
    """The best value of κ*: for an image, the middle of the bracket."""
    uncertainty: Array
    """How far each entry of the exact κ* may lie from `estimate`; NaN if that is unknown."""
    lower: Array | None
    """The finite-volume tensor of a voxel image."""
    upper: Array | None
    """The finite element tensor of a voxel image."""
    voigt: Array
    reuss: Array
    capacity: float
    """⟨c⟩, without sealed pores."""
    porosity: float
    """The share of the cell where κ is not 0."""
    open_porosity: float
    """The same without sealed pores."""
    volume_fractions: dict[str, float]
    info: dict[str, Any]
    """The medium in words, and how the problem was solved."""
    _period: Period
    _signature: list[float]
    _chi: Correctors | None
    _comm: Comm
    _kept: dict[Any, Any] = field(default_factory=dict)
    """What has been derived from it, for a κ* of trace 1, so that a rescaled copy shares it."""

    @property
    def tortuosity(self) -> Array:
        """τ_i = ⟨κ⟩_ii / κ*_ii, which is φ κ_pore / κ*_ii for pores in a solid; ∞ if blocked."""
        return self._tortuosity(self.tensor)

    @property
    def tortuosity_estimate(self) -> Array:
        """τ of `estimate`."""
        return self._tortuosity(self.estimate)

    @property
    def tortuosity_fv(self) -> Array | None:
        """τ by finite volumes, which TauFactor and PuMA report; None if they were not used."""
        return None if self.lower is None else self._tortuosity(self.lower)

    @property
    def tortuosity_fe(self) -> Array | None:
        """τ by finite elements; None if they were not used."""
        return None if self.info["scheme"] == "fv" else self.tortuosity

    def _tortuosity(self, tensor: Array) -> Array:
        diagonal = np.diag(tensor)
        blocked = np.full(len(diagonal), np.inf)
        return np.divide(np.diag(self.voigt), diagonal, out=blocked, where=diagonal != 0)

    @property
    def principal_values(self) -> Array:
        """The eigenvalues of κ*, largest first."""
        return np.maximum(np.linalg.eigvalsh(self._whole_tensor())[::-1], 0.0)

    @property
    def principal_axes(self) -> Array:
        """A unit vector, as a row, for each principal value."""
        axes = np.linalg.eigh(self._whole_tensor())[1].T[::-1]
        return axes * np.sign([axis[np.abs(axis).argmax()] for axis in axes])[:, None] + 0.0

    @property
    def correctors(self) -> list[fem.Function]:
        """χ_1 … χ_d on the open part of the sample, scaled to length 1 along y1. Collective."""
        return self._correctors().functions()

    def evaluate(self, y: Array) -> Array:
        """χ_j at any points of shape (3, n), for a period of length 1: shape (d, n). Collective."""
        return self._oscillation(callables.unpadded(y, len(self.tensor)), 1.0).T

    def as_dict(self) -> dict[str, Any]:
        """What `fracdiff-homog cell --json` prints."""
        tortuosities = ("tortuosity", "tortuosity_estimate", "tortuosity_fv", "tortuosity_fe")
        found = {name: getattr(self, name) for name in _ESTIMATE + _MATRICES + tortuosities}
        result = {"kappa_eff": found.pop("tensor"), **found}
        if not np.isnan(self.tensor).any():
            result |= {name: getattr(self, name) for name in ("principal_values", "principal_axes")}
        result = {name: value.tolist() for name, value in result.items() if value is not None}
        result |= {name: getattr(self, name) for name in ("capacity", "porosity", "open_porosity")}
        if self.volume_fractions:
            result["volume_fractions"] = self.volume_fractions
        return result | self.info

    def save(self, path: PathLike) -> None:
        """Write everything to one HDF5 file, for `CellSolution.load`. Collective."""
        self._write(Path(path))

    def write_xdmf(self, path: PathLike) -> None:
        """Write κ and the correctors for ParaView. The .h5 file beside it is what `save` writes."""
        self._correctors()
        file, grid = self._write(xdmf.data_path(Path(path)))
        xdmf.add_field(grid, file, "kappa", "kappa", "Cell")
        for j in range(len(self.tensor)):
            xdmf.add_field(grid, file, f"chi_{j + 1}", f"chi_{j + 1}", "Node")
        on_root(self._comm, lambda: xdmf.write_xml(Path(path), grid))

    @property
    def has_flux(self) -> bool:
        """Whether it has kept what `write_flux` needs."""
        return self._chi is not None or bool(self._kept.get("potentials"))

    def write_flux(self, path: PathLike, medium: Medium) -> None:
        """Write κ (e_j + ∇χ_j) on each element as `flux_1`, … for ParaView. Collective.

        It is the flux for a unit fall of u along x_j, and is large in the bottlenecks.
        """
        self._require_medium(medium)
        potentials = self._kept.get("potentials")
        if potentials:
            fluxes.of_volumes(Path(path), medium, potentials)
        else:
            fluxes.of_elements(Path(path), medium, self._correctors())

    def _write(self, path: Path) -> tuple[store.DataFile, Any]:
        about = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        about |= {name: about[name].tolist() for name in _MATRICES if about[name] is not None}
        # Beside the result, not in it, where release 1.0 would refuse them.
        beside = {name: about.pop(name).tolist() for name in _ESTIMATE}
        about = {"result": about, **beside, "signature": self._signature, **vars(self._period)}
        if self._chi is None:
            file, grid = store.DataFile(self._comm, path, KIND, {}, about), None
        else:
            file, grid = self._chi.write(path, about)
        file.publish()
        return file, grid

    @classmethod
    def load(cls, path: PathLike, comm: Comm = WORLD) -> Self:
        """What `save` or `write_xdmf` wrote, or the cell.h5 of a run, on any number of ranks."""
        path = xdmf.data_path(Path(path)) if Path(path).suffix == ".xdmf" else Path(path)
        with together(comm), store.opened(path, KIND) as (_, about):
            result = about["result"]
        with store.opened(path, KIND) as (file, _):
            kind = MeshCorrectors if "mesh" in about else VoxelCorrectors
            chi = kind.read(file, about, comm) if "chi_1" in file else None
        result |= {name: np.array(result[name]) for name in _MATRICES if result[name] is not None}
        period = Period(tuple(about["size"]), about["sides"])
        if "estimate" in about:
            result |= {name: np.array(about[name]) for name in _ESTIMATE}
        else:
            tensor, lower, upper = result["tensor"], result["lower"], result["upper"]
            result |= zip(_ESTIMATE, brackets.of_bounds(tensor, lower, upper, period.mirror))
        return cls(**result, _period=period, _signature=about["signature"], _chi=chi, _comm=comm)

    def __repr__(self) -> str:
        diagonal = map(display.number, np.diag(self.estimate), np.diag(self.uncertainty))
        return f"<CellSolution: κ* along the axes {', '.join(diagonal)}; {self.info['medium']}>"

    def _repr_html_(self) -> str:
        axes = [f"x{k + 1}" for k in range(len(self.tensor))]
        rows = [
            [f"κ*, row {axis}", *map(display.number, values, errors)]
            for axis, values, errors in zip(axes, self.estimate, self.uncertainty)
        ]
        for label, bound in (("lower bound", self.lower), ("upper bound", self.upper)):
            if bound is not None:
                rows.append([label, *map(display.number, np.diag(bound))])
        rows.append(["tortuosity", *(f"{tau:.4g}" for tau in self.tortuosity_estimate)])
        note = f"⟨c⟩ = {self.capacity:.5g}."
        if self.porosity < 1:
            note += f" Porosity {self.porosity:.5g}, open {self.open_porosity:.5g}."
        return display.table(f"CellSolution: {self.info['medium']}", ["", *axes], rows, note)

    def _whole_tensor(self) -> Array:
        if np.isnan(self.tensor).any():
            raise InputError("This needs the whole of κ*. Homogenize in all directions.")
        return self.tensor

    def _correctors(self) -> Correctors:
        if self._chi is None:
            raise InputError(
                "This cell solution has no correctors. They come from finite elements, in all "
                "directions, in a medium that percolates: see scheme, directions and correctors."
            )
        return self._chi

    def _oscillation(self, x: Array, eps: float) -> Array:
        """ε χ_j(x/ε), shape (points, j)."""
        y, signs = self._period.fold(x, eps)
        return self._period.scale(eps) * signs * self._correctors().values(y)

    def _typical_correctors(self, y: Array) -> Array:
        """χ_j at points of the sample, shape (points, j)."""
        return self._oscillation(y, 1 / self._period.scale(1))

    def _oscillation_gradient(self, x: Array, eps: float) -> Array:
        """∂χ_j/∂y_i at x/ε, shape (points, j, i)."""
        y, signs = self._period.fold(x, eps)
        return signs[:, :, None] * signs[:, None, :] * self._correctors().gradients(y)

    @property
    def has_correctors(self) -> bool:
        return self._chi is not None

    def _require_medium(self, medium: Microstructure) -> None:
        if not isinstance(medium, Medium):
            raise InputError(
                "The problem's medium is graded, and one cell's solution does not serve for it. "
                "Leave the solution out; in Python, use homogenize(medium, domain=…)."
            )
        with together(self._comm):
            ours, theirs = np.array(self._signature), np.array(signature(medium))
        if medium.sides != self._period.sides or not (
            ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)
        ):
            raise InputError(
                f"The cell solution is of another medium ({self.info['medium']}) than the "
                f"problem's ({medium.description}). Homogenize the problem's medium."
            )


def signature(medium: Medium) -> list[float]:
    """A few positive numbers that tell media apart: moments of κ and c at scattered points."""
    if not isinstance(medium.layout, VoxelLayout):  # A function may give other values next time.
        return _moments(medium)
    if medium.layout not in _signatures:
        _signatures[medium.layout] = _moments(medium)
    return _signatures[medium.layout]


def _moments(medium: Medium) -> list[float]:
    dim, turns = medium.dim, np.arange(1, 20_001)
    y = np.outer(turns, np.sqrt([2, 3, 5])[:dim]) % 1 * medium.period.size
    kappa, capacity = medium.layout.sample(y)
    probes = np.r_[np.eye(dim), [[1, 0.5, 0.3][:dim]]]
    energies = np.einsum("pi,nij,pj->pn", probes, conductivity.as_matrices(kappa, dim), probes)
    moments = np.r_[energies, [capacity]] @ (1.5 + np.sin(np.outer(turns, [1.0, 0.37])))
    return [*medium.period.size, *moments.ravel().tolist()]
