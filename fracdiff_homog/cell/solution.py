"""The result of homogenization."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
from dolfinx import fem

from ..exceptions import InputError
from ..fields import display, hdf5, xdmf
from ..media import Medium
from ..media.period import Period
from ..plumbing import callables, checks
from ..plumbing.parallel import WORLD, Comm, together
from ..plumbing.types import Array, PathLike
from . import fluxes
from .corrector_field import CorrectorField
from .correctors import KIND, MeshCorrectors
from .flow.results import Dispersion, Permeability
from .morphology import Morphology
from .uncertainty import brackets
from .voxels.correctors import VoxelCorrectors

_MATRICES = ("tensor", "lower", "upper", "voigt", "reuss")
_ESTIMATE = ("estimate", "uncertainty")
_OF_ELECTRODE = ("electrode_tortuosity", "electrode_tortuosity_uncertainty")
_APART = (
    "corrector_field",
    "velocity_writer",
    "derived",
    "permeability",
    "dispersion",
    *_OF_ELECTRODE,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellSolution:
    """The effective tensor κ*_ij = ⟨κ (e_j + ∇χ_j)·e_i⟩ and the correctors χ_j.

    As quadratic forms, reuss ≤ lower ≤ κ* ≤ upper ≤ voigt, where κ* is the exact tensor of the
    voxels. Entries for directions that were not asked for are NaN.
    """

    tensor: Array
    """κ*, by finite elements, unless only finite volumes were asked for. It belongs to χ."""
    estimate: Array
    """The best value of κ*: for an image, the middle of the bracket."""
    uncertainty: Array
    """How far each entry of the exact κ* may lie from `estimate`; NaN if that is unknown."""
    lower: Array | None
    """The finite-volume tensor of a voxel image."""
    upper: Array | None
    """The finite element tensor of a voxel image."""
    voigt: Array
    """The arithmetic mean ⟨κ⟩."""
    reuss: Array
    """The harmonic mean ⟨κ⁻¹⟩⁻¹."""
    capacity: float
    """⟨c⟩, without sealed pores."""
    porosity: float
    """The share of the cell where κ is not 0. If a phase is itself porous, see `fluid_porosity`."""
    open_porosity: float
    """The porosity without the sealed pores."""
    volume_fractions: dict[str, float]
    info: dict[str, Any]
    """The medium in words, and how the problem was solved."""
    corrector_field: CorrectorField
    """For the package's own use."""
    morphology: Morphology = field(default_factory=Morphology)
    """Likewise."""
    permeability: Permeability | None = None
    dispersion: list[Dispersion] = field(default_factory=list)
    electrode_tortuosity: Array | None = None
    """τ_e along each axis, with one cell to a voxel and the separator at the lower face."""
    electrode_tortuosity_uncertainty: Array | None = None
    velocity_writer: Callable[[Path], None] | None = None
    """For the package's own use."""
    derived: dict[Hashable, Any] = field(default_factory=dict)
    """Likewise: what forecasts have since computed of the medium, free of the scale of κ."""

    @property
    def specific_surface(self) -> dict[str, float]:
        """For each phase of an image, its area per volume, in the units of the voxel's size."""
        return self.morphology.specific_surface

    @property
    def specific_surface_uncertainty(self) -> dict[str, float]:
        return self.morphology.specific_surface_uncertainty

    @property
    def interfaces(self) -> dict[str, float]:
        """The area per volume for each two phases that touch, by names such as "0|85"."""
        return self.morphology.interfaces

    @property
    def fluid_porosity(self) -> float | None:
        """The share of the volume that the fluid fills. Each phase counts by its capacity, over
        that of the phase that conducts best. None if the medium is not of that kind.
        """
        return self.morphology.fluid_porosity

    @property
    def macmullin(self) -> Array | None:
        """The fluid's κ over `estimate` along each axis, also called the formation factor."""
        if (kappa := self.morphology.fluid_kappa) is None:
            return None
        with np.errstate(divide="ignore"):
            return np.divide(kappa, np.diag(self.estimate))

    @property
    def fluid_tortuosity(self) -> Array | None:
        """The τ with κ* = κ_fluid · `fluid_porosity` / τ, as a porous-electrode model takes it."""
        return None if self.macmullin is None else self.fluid_porosity * self.macmullin

    @property
    def bruggeman(self) -> Array | None:
        """The exponent b in κ* = κ_fluid · `fluid_porosity`^b, along each axis."""
        if self.macmullin is None or self.fluid_porosity in (None, 1):
            return None
        return -np.log(self.macmullin) / np.log(self.fluid_porosity)

    @property
    def _kappa_eff(self) -> Array:
        """The κ* of the plain keys. An image's `tensor` is only a bound, so it is its estimate."""
        return self.tensor if self.morphology.voxel_size is None else self.estimate

    @property
    def tortuosity(self) -> Array:
        """τ_i = ⟨κ⟩_ii / κ*_ii, which is φ κ_pore / κ*_ii for pores in a solid; ∞ if blocked.

        It is that of `estimate` for an image, and otherwise that of `tensor`.
        """
        return self._tortuosity(self._kappa_eff)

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
        return None if self.info["scheme"] == "fv" else self._tortuosity(self.tensor)

    def _tortuosity(self, tensor: Array) -> Array:
        diagonal = np.diag(tensor)
        blocked = np.full(len(diagonal), np.inf)
        return np.divide(np.diag(self.voigt), diagonal, out=blocked, where=diagonal != 0)

    @property
    def principal_values(self) -> Array:
        """The eigenvalues of κ*, largest first; of its symmetric part, if it has another."""
        return np.maximum(np.linalg.eigvalsh(self._symmetric_part)[::-1], 0.0)

    @property
    def _symmetric_part(self) -> Array:
        whole_tensor(self)  # It refuses a κ* that lacks a direction.
        return (self._kappa_eff + self._kappa_eff.T) / 2

    @property
    def principal_axes(self) -> Array:
        """A unit vector, as a row, for each principal value."""
        axes = np.linalg.eigh(self._symmetric_part)[1].T[::-1]
        # The sign makes the largest entry positive. Among entries that are equal but for rounding,
        # the first counts. Adding 0.0 turns −0.0 into 0.0.
        largest = (np.abs(axes) > np.abs(axes).max(axis=1, keepdims=True) - 1e-6).argmax(axis=1)
        return axes * np.sign(axes[range(len(axes)), largest])[:, None] + 0.0

    @property
    def correctors(self) -> list[fem.Function]:
        """χ_1 … χ_d on the open part of the sample, scaled to length 1 along y1. Collective."""
        return self.corrector_field.correctors().functions()

    def evaluate(self, y: Array, tau: float | None = None) -> Array:
        """χ_j at any points of shape (3, n), for a period of length 1: shape (d, n). Collective.

        In a medium that is periodic in time, it is that at the phase `tau`, or else its mean.
        """
        field = self.corrector_field
        if tau is not None and field.is_pulsing:
            field = field.at_phase(checks.number("tau", tau))
        return field.oscillation(callables.unpadded(y, len(self.tensor)), 1.0).T

    def as_dict(self) -> dict[str, Any]:
        """What `fracdiff-homog cell --json` prints."""
        tortuosities = ("tortuosity", "tortuosity_estimate", "tortuosity_fv", "tortuosity_fe")
        of_fluid = ("macmullin", "bruggeman", "fluid_tortuosity")
        found = {k: getattr(self, k) for k in _ESTIMATE + _MATRICES + tortuosities + of_fluid}
        del found["tensor"]
        result = {"kappa_eff": self._kappa_eff, **found}
        if not np.isnan(self.tensor).any():
            result |= {name: getattr(self, name) for name in ("principal_values", "principal_axes")}
        result = {name: value.tolist() for name, value in result.items() if value is not None}
        result |= {name: getattr(self, name) for name in ("capacity", "porosity", "open_porosity")}
        if self.volume_fractions:
            result["volume_fractions"] = self.volume_fractions
        result |= {k: v for k, v in vars(self.morphology).items() if v not in (None, {})}
        return result | self._of_pores() | self.info

    def _of_pores(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if self.permeability is not None:
            found["permeability"] = self.permeability.as_dict()
        if self.dispersion:
            found["dispersion"] = [each.as_dict() for each in self.dispersion]
        if self.electrode_tortuosity is not None:
            found |= {name: getattr(self, name).tolist() for name in _OF_ELECTRODE}
        return found

    def save(self, path: PathLike) -> None:
        """Write everything to one HDF5 file, for `CellSolution.load`. Collective."""
        self._write(Path(path))

    def write_xdmf(self, path: PathLike) -> None:
        """Write κ and the correctors for ParaView. The .h5 file beside it is what `save` writes."""
        self.corrector_field.correctors()
        file, grid = self._write(xdmf.data_path(Path(path)))
        on_nodes = {f"chi_{j + 1}": "Node" for j in range(len(self.tensor))}
        xdmf.write_steady(Path(path), file, grid, {"kappa": "Cell", **on_nodes})

    @property
    def has_flux(self) -> bool:
        """Whether it has kept what `write_flux` needs."""
        if self.corrector_field.is_pulsing:
            return False
        return self.has_correctors or bool(self.corrector_field.potentials)

    def write_flux(self, path: PathLike, medium: Medium) -> None:
        """Write κ (e_j + ∇χ_j) on each element as `flux_1`, … for ParaView. Collective.

        It is the flux for a unit fall of u along x_j, and is large in the bottlenecks.
        """
        self.corrector_field.require_medium(medium)
        if self.corrector_field.is_pulsing:
            raise InputError("The flux of a medium that is periodic in time is not written.")
        potentials = self.corrector_field.potentials
        if potentials:
            fluxes.of_volumes(Path(path), medium, potentials)
        else:
            fluxes.of_elements(Path(path), medium, self.corrector_field.correctors())

    def write_velocity(self, path: PathLike) -> None:
        """Write the flow for a unit Darcy flux along x_j as `velocity_1`, … for ParaView."""
        if self.velocity_writer is None:
            raise InputError(
                "This cell solution has no velocity. It needs permeability=True and fluxes=True, "
                "and pores that lead through."
            )
        self.velocity_writer(Path(path))

    def _write(self, path: Path) -> tuple[hdf5.DataFile, Any]:
        about = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _APART}
        about |= {name: about[name].tolist() for name in _MATRICES if about[name] is not None}
        # These are stored outside "result", since release 1.0 refuses unknown keys there.
        beside = {name: about.pop(name).tolist() for name in _ESTIMATE}
        beside["morphology"] = vars(about.pop("morphology"))
        about = {
            "result": about,
            **beside,
            **self._of_pores(),
            "signature": self.corrector_field.signature,
            **vars(self.corrector_field.period),
        }
        if self.corrector_field.chi is None:
            file, grid = hdf5.DataFile(self.corrector_field.comm, path, KIND, {}, about), None
        else:
            file, grid = self.corrector_field.chi.write(path, about)
        file.publish()
        return file, grid

    @classmethod
    def load(cls, path: PathLike, comm: Comm = WORLD) -> Self:
        """What `save` or `write_xdmf` wrote, or the cell.h5 of a run, on any number of ranks."""
        path = xdmf.data_path(Path(path)) if Path(path).suffix == ".xdmf" else Path(path)
        with together(comm), hdf5.opened(path, KIND) as (_, about):
            result = about["result"]
        with hdf5.opened(path, KIND) as (file, _):
            kind = MeshCorrectors if "mesh" in about else VoxelCorrectors
            chi = kind.read(file, about, comm) if "chi_1" in file else None
        result |= {name: np.array(result[name]) for name in _MATRICES if result[name] is not None}
        period = Period(tuple(about["size"]), about["sides"])
        if "estimate" in about:
            result |= {name: np.array(about[name]) for name in _ESTIMATE}
        else:
            tensor, lower, upper = result["tensor"], result["lower"], result["upper"]
            result |= zip(_ESTIMATE, brackets.of_bounds(tensor, lower, upper, period.mirror))
        interior = CorrectorField(period, result["info"]["medium"], about["signature"], chi, comm)
        morphology = Morphology(**about.get("morphology", {}))
        if "permeability" in about:
            result["permeability"] = Permeability.from_dict(about["permeability"])
        result |= {name: np.array(about[name], float) for name in _OF_ELECTRODE if name in about}
        result["dispersion"] = list(map(Dispersion.from_dict, about.get("dispersion", [])))
        return cls(**result, corrector_field=interior, morphology=morphology)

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
        if self.fluid_porosity is not None and not np.isclose(self.fluid_porosity, self.porosity):
            note += f" Porosity {self.fluid_porosity:.5g}, with that of each phase by its capacity."
        elif self.porosity < 1:
            note += f" Porosity {self.porosity:.5g}, open {self.open_porosity:.5g}."
        return display.table(f"CellSolution: {self.info['medium']}", ["", *axes], rows, note)

    @property
    def has_correctors(self) -> bool:
        return self.corrector_field.chi is not None


def whole_tensor(cell: CellSolution) -> Array:
    """κ*, for a use that needs all of its entries."""
    if np.isnan(cell.tensor).any():
        raise InputError("This needs the whole of κ*. Homogenize in all directions.")
    return cell.tensor


def cell_shape(cell: CellSolution) -> tuple[int, ...]:
    """The number of elements along each side of the sample."""
    if "cells" in cell.info:
        return tuple(cell.info["cells"])
    # A file of release 1.0 records only the total number of elements.
    if isinstance(cell.corrector_field.chi, VoxelCorrectors):
        return cell.corrector_field.chi.shape
    dim = len(cell.tensor)
    return (round(cell.info["elements"] ** (1 / dim)),) * dim
