"""Media: the conductivity κ and the capacity c, as the user describes them.

medium, graded, bulk    the public classes: periodic, locally periodic, and without structure
layouts/                where each material lies in the cell: a function, voxels or a mesh
shapes, from_image, from_mesh    the ways to build a layout
phases, conductivity    the materials, and the checks of their values
period, oscillating     from the cell to the coefficients κ(x/ε) and c(x/ε)
lattices, tiling        the periodicity of a meshed cell
percolation, clusters   which pores conduct, and in which directions
slabs                   how an image is distributed over MPI ranks
variation               how a graded medium depends on x
"""

from .bulk import Bulk
from .graded import Graded, Microstructure
from .medium import Medium

__all__ = ["Bulk", "Graded", "Medium", "Microstructure"]
