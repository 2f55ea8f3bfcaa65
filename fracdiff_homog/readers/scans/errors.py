"""Why a file cannot be read: it is damaged, or it is sound and of a kind that we do not read."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...exceptions import InputError
from ...plumbing import limits
from .other_formats import other_format_error
from .scan import shape_text

# How files begin, what that makes them, and the suffixes under which that is to be expected.
_SIGNATURES = {
    b"\x89PNG": ("a PNG picture", ".png"),
    b"II*\0": ("a TIFF", ".tif .tiff"),
    b"MM\0*": ("a TIFF", ".tif .tiff"),
    b"\xff\xd8\xff": ("a JPEG picture", ""),
    b"\x89HDF": ("an HDF5 file", ".h5 .hdf5 .hdf .nxs .dream3d .mat"),
    b"\x93NUMPY": ("a NumPy .npy file", ".npy"),
    b"PK\x03\x04": ("a zip archive or .npz file", ".npz"),
    b"\x1f\x8b\x08": ("a gzipped file", ".gz"),
    b"NRRD0": ("a NRRD file", ".nrrd .nhdr"),
    b"# vtk DataFile": ("a legacy VTK file", ".vtk"),
    b"# Created by Octave": ("in Octave's text format, which `save -v7` avoids", ""),
    b"version https://git-lfs": ("a pointer of Git LFS, for `git lfs pull` to replace", ""),
    b"<!DOCTYPE html": ("a web page", ""),
}


def damaged(path: Path, cause: str) -> InputError:
    """The error for a file that cannot be read. One that has the wrong suffix is told that."""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(32)
        for signature, (kind, suffixes) in _SIGNATURES.items():
            if start.startswith(signature) and path.suffix.lower() not in suffixes.split():
                return InputError(
                    f"{path} is not what its name says: it is {kind}. Give it its own suffix, or "
                    "save it again as a TIFF."
                )
    return other_format_error(path) or InputError(
        f"Cannot read {path}: it is truncated or damaged ({' '.join(cause.split())[:200]}). "
        "Copy or export it again."
    )


def unsupported(path: Path, what: str, cure: str = "Save it as a plain TIFF.") -> InputError:
    return InputError(f"{path} {what}, which cannot be read. {cure}")


@contextmanager
def as_input_errors(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except (PermissionError, BlockingIOError) as error:
        raise InputError(
            f"Cannot open {path}: {error.strerror}. Close the program that writes it, or change "
            "its permissions."
        ) from error
    except Exception as error:
        cause = str(error) or type(error).__name__
        if isinstance(error, NotImplementedError | ImportError) or cause.startswith("Unsupported"):
            raise unsupported(path, f"uses a feature ({cause[:200]})") from error
        raise damaged(path, cause) from error


def require_size(source: object, shape: Sequence[int], voxel_bytes: int, cure: str) -> None:
    """Refuse an image that is too large, before any of it is read. Every rank reads it all."""
    voxels = math.prod(map(int, shape))
    name, estimate = f"{source}, of {shape_text(shape)} voxels,", voxels * voxel_bytes
    if voxels > limits.IMAGE_VOXELS:
        raise InputError(
            f"{name} is past the limit of {limits.IMAGE_VOXELS:,} voxels, and reading it would "
            f"take an estimated {estimate / 1e9:,.1f} GB of memory. {cure}"
        )
    limits.require_memory(f"Reading {name}", 0, cure, whole=estimate)


def require_decodable(source: object, shape: Sequence[int], item_bytes: int) -> None:
    """Refuse a page or array that has to be decoded whole, even for a crop, and is too large."""
    cure = "Its format is decoded whole, even for a crop. Bin it, or save it as a stack of slices."
    require_size(source, shape, 2 * item_bytes, cure)
