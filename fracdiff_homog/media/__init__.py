"""Periodic media: from functions, voxel images, meshes and ready-made shapes; and graded ones."""

from .bulk import Bulk
from .graded import Graded, Microstructure
from .medium import Medium

__all__ = ["Bulk", "Graded", "Medium", "Microstructure"]
