"""Image formats that we do not read, and how to convert each."""

from pathlib import Path

from ...exceptions import InputError

_BY_ITK = "Convert it to .nrrd or .mha, with 3D Slicer, ITK-SNAP or SimpleITK."
_BY_FIJI = "Open it in Fiji (File > Import > Bio-Formats), and save it as a TIFF."
_BY_PARAVIEW = "Open it in ParaView, and save it as one .vti file."

_NIFTI = ("a NIfTI or Analyze image", _BY_ITK)
_DICOM = ("a DICOM image", _BY_ITK)
_BY_SUFFIX = {
    **dict.fromkeys((".nii", ".nii.gz", ".hdr"), _NIFTI),
    **dict.fromkeys((".dcm", ".dicom", ".ima"), _DICOM),
    **dict.fromkeys((".mnc", ".mgz", ".gipl"), ("a MINC, MGH or GIPL image", _BY_ITK)),
    **dict.fromkeys((".am", ".amiramesh"), ("a file of Amira or Avizo", _BY_FIJI)),
    **dict.fromkeys((".dm3", ".dm4"), ("a file of DigitalMicrograph", _BY_FIJI)),
    **dict.fromkeys((".czi", ".lif", ".nd2"), ("a microscope's own file", _BY_FIJI)),
    **dict.fromkeys((".txm", ".txrm"), ("a file of Zeiss Xradia", "Export it as TIFF slices.")),
    **dict.fromkeys((".jp2", ".gif"), ("a JPEG 2000 or GIF picture", _BY_FIJI)),
    **dict.fromkeys(
        (".jpg", ".jpeg"),
        ("a JPEG picture", "JPEG blurs labels: save the segmented image as a PNG or a TIFF."),
    ),
    ".pvti": ("a VTK image in several files", _BY_PARAVIEW),
    ".vgi": ("a header of VGStudio", "Give its .vol file, with its sizes and type as `raw`."),
    ".zarr": ("a Zarr array", "Load it with the package zarr, and save it with numpy.save."),
}
# For files with any name: where a mark lies, and the mark.
_BY_CONTENT = {
    (0, b"\x0e\x03\x13\x01"): ("an HDF4 file", "Convert it to HDF5 with h4toh5."),
    (128, b"DICM"): _DICOM,
    (344, b"n+1\0"): _NIFTI,
    (4, b"n+2\0"): _NIFTI,
}


def _identified(path: Path) -> tuple[str, str] | None:
    for suffix, found in _BY_SUFFIX.items():
        if path.name.lower().endswith(suffix):
            return found
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(348)
    except OSError:
        return None
    return next(
        (found for (at, mark), found in _BY_CONTENT.items() if start.startswith(mark, at)), None
    )


def is_other_format(path: Path) -> bool:
    return _identified(path) is not None


def other_format_error(path: Path) -> InputError | None:
    """What to say of a file, if it is in one of these formats."""
    if (found := _identified(path)) is None:
        return None
    kind, cure = found
    return InputError(f"{path} is {kind}, a format that cannot be read. {cure}")
