"""The `cell` command: an effective tensor, and on request its files."""

from collections.abc import Mapping
from typing import Any

from ..cell import AnyCell, GradedSolution, cell_memory, homogenize, subvolumes
from ..cell.request import check_request
from ..equations.zone_cells import CellMesh
from ..exceptions import InputError
from ..media import Graded, Medium, Microstructure
from ..media.layouts import VoxelLayout
from ..output import describe
from ..output.cell_figures import (
    draw_dispersion,
    draw_effective,
    draw_medium,
    draw_memory,
    draw_subvolumes,
)
from ..output.figures import Gallery
from ..output.folder import SUMMARY, Destination, Folder
from ..output.report import write_report
from ..plumbing import progress
from ..plumbing.parallel import Comm
from ..plumbing.types import PetscOptions
from .journal import Journal
from .plan import OutputOptions


def solve_graded_cells(
    medium: Graded,
    mesh: CellMesh,
    options: dict[str, Any],
    output: OutputOptions,
    destination: Destination | None,
    journal: Journal,
    comm: Comm,
) -> dict[str, Any]:
    """Compute κ*(x) of a graded medium, and return the summary. `options` go to `homogenize`."""
    check_request(medium.frozen[0], mesh.cells, mesh.degree)
    with Folder.claim(destination, comm) as folder:
        with journal.timing("cell"):
            cell = homogenize(medium, mesh.cells, degree=mesh.degree, comm=comm, **options)
        summary = journal.summary(cell.as_dict())
        if folder is None:
            return summary
        folder.write(SUMMARY, summary)
        if output.fields:
            cell.write_xdmf(folder.path / "cell.xdmf")
        _report(folder, medium, cell, summary, output)
    return summary


def solve_cell(
    medium: Medium,
    mesh: CellMesh,
    scheme: str,
    directions: list[int] | None,
    petsc_options: PetscOptions,
    output: OutputOptions,
    destination: Destination | None,
    journal: Journal,
    comm: Comm,
    memory_at: float | None = None,
    blocks: bool = False,
    options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Compute κ* of a periodic medium, and return the summary.

    `memory_at` is an ε for which to add the memory's rates and capacities. `blocks` adds the κ* of
    subvolumes. Any other `options` go to `homogenize`.
    """
    if memory_at is not None and directions is not None:
        raise InputError("The memory needs all directions. Leave --direction out.")
    is_written = destination is not None and (output.fields or output.figures)
    needs_correctors = is_written or memory_at is not None
    check_request(medium, mesh.cells, mesh.degree, scheme, needs_correctors, directions)
    if blocks and not isinstance(medium.layout, VoxelLayout):
        raise InputError("--subvolumes takes blocks of an image, and this medium is none.")
    fluxes = destination is not None and output.fields
    with Folder.claim(destination, comm) as folder:
        with journal.timing("cell"):
            cell = homogenize(
                medium,
                mesh.cells,
                degree=mesh.degree,
                scheme=scheme,
                directions=directions,
                correctors=needs_correctors,
                fluxes=fluxes,
                comm=comm,
                petsc_options=petsc_options,
                **(options or {}),
            )
        found = cell.as_dict()
        if memory_at is not None:
            with journal.timing("memory"):
                found["memory"] = cell_memory(medium, cell, memory_at).as_dict()
        if blocks:
            with journal.timing("subvolumes"):
                found["subvolumes"] = subvolumes(
                    medium,
                    directions=directions,
                    permeability=cell.permeability is not None,
                    comm=comm,
                )
        summary = journal.summary(found)
        if folder is None:
            return summary
        folder.write(SUMMARY, summary)
        if output.fields:
            if cell.has_correctors:
                cell.write_xdmf(folder.path / "cell.xdmf")
            else:
                cell.save(folder.path / "cell.h5")
            if cell.has_flux:
                cell.write_flux(folder.path / "flux.xdmf", medium)
            if cell.velocity_writer is not None:
                cell.write_velocity(folder.path / "velocity.xdmf")
        _report(folder, medium, cell, summary, output)
    return summary


def _report(
    folder: Folder,
    medium: Microstructure,
    cell: AnyCell,
    summary: dict[str, Any],
    output: OutputOptions,
) -> None:
    """Draw the figures, write the report, and finish the folder."""
    gallery = Gallery(folder, output.units)
    if output.figures:
        with progress.stage("figures"):
            draw_medium(gallery, medium, cell)
            if isinstance(cell, GradedSolution):
                draw_effective(gallery, cell)
            if "memory" in summary:
                draw_memory(gallery, summary["memory"])
            if "dispersion" in summary:
                draw_dispersion(gallery, summary)
            if "subvolumes" in summary:
                draw_subvolumes(gallery, summary["subvolumes"])
    lead, tables = f"Homogenization of {medium.description}.", describe.cell_tables(summary)
    write_report(folder, "Effective tensor", lead, tables, gallery.figures, summary)
    folder.finish()
