"""Layouts say which material lies where in a sample.

Layout
├── FunctionLayout      κ(y) and c(y) are functions
└── IndexedLayout       there are finitely many phases
    ├── ShapeLayout     a ready-made geometry (see ../shapes.py)
    └── PhaseLayout     elements, each of one phase
        ├── VoxelLayout
        └── MeshLayout
"""

from .base import Core, IndexedLayout, Interfaces, Layout, PhaseLayout, Shape
from .function import FunctionLayout
from .mesh import MeshLayout
from .voxels import Box, VoxelLayout, count_phases, rasterized

__all__ = [
    "Box",
    "Core",
    "FunctionLayout",
    "IndexedLayout",
    "Interfaces",
    "Layout",
    "MeshLayout",
    "PhaseLayout",
    "Shape",
    "VoxelLayout",
    "count_phases",
    "rasterized",
]
