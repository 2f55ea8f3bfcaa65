"""Meshes as arrays, and as DOLFINx spaces spread over the ranks."""
