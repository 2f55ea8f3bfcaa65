"""The `cell` command: an effective tensor, and on request its files."""

from typing import Any

from .. import progress
from .._types import PetscOptions
from ..accuracy.effective import CellMesh
from ..cell import homogenize
from ..cell.effective import check_request
from ..media import Medium
from ..output import describe
from ..output.figures import Gallery
from ..output.folder import SUMMARY, Destination, Folder
from ..output.report import write_report
from ..parallel import Comm
from .journal import Journal
from .plan import Output


def solve_cell(
    medium: Medium,
    mesh: CellMesh,
    scheme: str,
    directions: list[int] | None,
    petsc_options: PetscOptions,
    output: Output,
    destination: Destination | None,
    comm: Comm,
) -> dict[str, Any]:
    journal, keep = Journal(comm), destination is not None and (output.fields or output.figures)
    check_request(medium, mesh.cells, mesh.degree, scheme, keep, directions)
    with Folder.claim(destination, comm) as folder:
        with journal.timing("cell"):
            cell = homogenize(
                medium,
                mesh.cells,
                degree=mesh.degree,
                scheme=scheme,
                directions=directions,
                correctors=keep,
                comm=comm,
                petsc_options=petsc_options,
            )
        if folder is None:
            return journal.summary(cell.as_dict())
        folder.write(SUMMARY, summary := journal.summary(cell.as_dict()))
        if output.fields:
            write = cell.save if cell._chi is None else cell.write_xdmf
            write(folder.path / ("cell.h5" if cell._chi is None else "cell.xdmf"))
        gallery = Gallery(folder)
        if output.figures:
            with progress.stage("figures"):
                gallery.medium(medium, cell)
        lead = f"Periodic homogenization of {medium.description}."
        write_report(
            folder,
            "Effective tensor",
            lead,
            describe.cell_tables(summary),
            gallery.figures,
            summary,
        )
        folder.finish()
    return summary
