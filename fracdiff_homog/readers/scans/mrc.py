"""MRC, the format of electron tomography. mrcfile reads the header, and we the values."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .blocks import DataBlock, is_gzipped, scan_of_blocks
from .calibration import VoxelSides
from .errors import damaged, unsupported
from .scan import ScanRequest, StoredScan, without_axis

_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_OTHER_MODES = {3: "complex numbers", 4: "complex numbers", 16: "colours", 101: "4-bit values"}
_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817


def open_mrc(request: ScanRequest) -> StoredScan:
    import mrcfile

    path = request.path
    with warnings.catch_warnings():  # mrcfile warns of stamps that older files lack.
        warnings.simplefilter("ignore")
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header
    mode, shape = int(header.mode), (int(header.nz), int(header.ny), int(header.nx))
    if mode in _OTHER_MODES:
        raise unsupported(path, f"holds {_OTHER_MODES[mode]}")
    if mode not in _MODES or min(shape) < 1 or header.nsymbt < 0:
        raise damaged(path, "it has no MRC header. If it is raw, give `raw`")
    if header.ispg > 400 and header.mz != header.nz:
        raise unsupported(path, "is a stack of several volumes", "Save one of them.")
    if not all(angle == 0 or abs(angle - 90) < 0.05 for angle in header.cellb.item()):
        raise unsupported(path, "has axes that are not at right angles", "Resample it.")
    order = header.dtype["mode"].byteorder
    code = "u1" if mode == 0 and not _signed(header, order) else _MODES[mode]
    skip = _HEADER_BYTES + int(header.nsymbt)
    block = DataBlock(path, compression="gzip" if is_gzipped(path) else None, skip=skip)
    scan = scan_of_blocks([block], shape, np.dtype(order + code))

    along = [int(header.maps), int(header.mapr), int(header.mapc)]
    if sorted(along) != [1, 2, 3]:
        along = [3, 2, 1]  # Some writers leave them out.
    if shape[0] == 1:
        scan, along = without_axis(scan, 0), along[1:]
    intervals = [int(header.mx), int(header.my), int(header.mz)]
    lengths = [side / n if n > 0 else np.nan for side, n in zip(header.cella.item(), intervals)]
    return replace(
        scan,
        names=("sections", "rows", "columns")[-len(along) :],
        directions=np.eye(3)[[k - 1 for k in along]],
        spacing=lambda: VoxelSides([lengths[k - 1] for k in along], "Å"),
    )


def _signed(header: Any, order: str) -> bool:
    """Whether one-byte values are signed, as they are since the standard of 2014.

    IMOD says so with a flag. For other programs the header's range of values is the best evidence.
    """
    stamp, flags = np.frombuffer(header.tobytes()[152:160], order + "i4")
    if stamp == _IMOD_STAMP:
        return bool(flags & 1)
    if header.dmin >= 0 and header.dmax > 127:
        return False
    return bool(header.nversion >= 20140 or header.dmin < 0)
