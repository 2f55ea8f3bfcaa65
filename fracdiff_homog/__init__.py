"""Time-fractional diffusion in periodic media, with FEniCSx.

    c(x/ε) ∂^α u = div(κ(x/ε) ∇u) + f,    u(0) = a

`__all__` is the whole public API. Its names load on first use, so that the command line can
answer `--help` without starting MPI.
"""

import sys as _sys
from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__
from .exceptions import FracdiffError, FracdiffWarning, InputError, SolverError
from .plumbing import launch as _launch

if TYPE_CHECKING:
    from .calibration import fit
    from .case import load
    from .cell import CellSolution, GradedSolution, Memory, cell_memory, homogenize, subvolumes
    from .engines import Checkpoint
    from .fields import Solution, Spectrum
    from .fitting import Measurement, Uncertain
    from .forms import caputo
    from .fractional import TimeGrid
    from .media import Bulk, Graded, Medium
    from .problem import (
        DRIVE,
        Box,
        Dirichlet,
        Flux,
        Inflow,
        Layers,
        MeshDomain,
        Outflow,
        Problem,
        Regions,
        Reservoir,
        Samples,
        Separable,
        Signal,
        Sizes,
        Store,
        Transfer,
    )
    from .solving import (
        solve,
        solve_fine,
        solve_form,
        solve_homogenized,
        solve_subdiffusion,
        spectrum,
    )
    from .twoscale import errors, first_order, flux_errors, space_time_errors
    from .variations import run_case, sweep
    from .workflow import convergence_study

__all__ = [
    "DRIVE",
    "Box",
    "Bulk",
    "CellSolution",
    "Checkpoint",
    "Dirichlet",
    "Flux",
    "FracdiffError",
    "FracdiffWarning",
    "Graded",
    "GradedSolution",
    "Inflow",
    "InputError",
    "Layers",
    "Measurement",
    "Medium",
    "Memory",
    "MeshDomain",
    "Outflow",
    "Problem",
    "Regions",
    "Reservoir",
    "Samples",
    "Separable",
    "Signal",
    "Sizes",
    "Solution",
    "SolverError",
    "Spectrum",
    "Store",
    "TimeGrid",
    "Transfer",
    "Uncertain",
    "__version__",
    "caputo",
    "cell_memory",
    "convergence_study",
    "errors",
    "first_order",
    "fit",
    "flux_errors",
    "homogenize",
    "load",
    "run_case",
    "solve",
    "solve_fine",
    "solve_form",
    "solve_homogenized",
    "solve_subdiffusion",
    "space_time_errors",
    "spectrum",
    "subvolumes",
    "sweep",
]

# Searched in this order, the lightest first.
_PARTS = (
    "fitting media problem fractional fields engines forms cell solving twoscale workflow case "
    "calibration variations"
)

_launch.share_cores()
_launch.order_imports()


def __getattr__(name: str) -> object:
    if name in __all__:
        _launch.start_mpi()
        for part in _PARTS.split():
            module = import_module(f"{__name__}.{part}")
            if name in module.__all__:
                if "dolfinx" in _sys.modules:
                    _launch.start()
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
