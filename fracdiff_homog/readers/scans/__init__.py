"""Image files → labels whose axis i runs along x(i+1).

`open_volume` reads only headers. `OrientedScan.read` then checks the size, and reads
a box of voxels.
"""

from .crop import Crop, box_of
from .formats import KINDS, files_of, is_image, located, open_volume
from .volume import OrientedScan

__all__ = [
    "KINDS",
    "Crop",
    "OrientedScan",
    "box_of",
    "files_of",
    "is_image",
    "located",
    "open_volume",
]
