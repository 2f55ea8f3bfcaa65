"""Periodic media: from functions, voxel images, meshes and ready-made shapes."""

from .bulk import Bulk
from .medium import Medium

__all__ = ["Bulk", "Medium"]
