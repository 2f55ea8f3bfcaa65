"""Periodic media: from functions, voxel images, meshes and ready-made shapes."""

from .medium import Medium

__all__ = ["Medium"]
