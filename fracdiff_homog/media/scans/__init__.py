"""Image files → labels whose axis i runs along x(i+1).

`open_volume` reads only headers. `Volume.read` then checks the size, and reads a box of voxels.
"""

from .crop import Crop, box_of
from .formats import KINDS, files_of, is_image, located, open_volume
from .volume import Volume

__all__ = ["KINDS", "Crop", "Volume", "box_of", "files_of", "is_image", "located", "open_volume"]
