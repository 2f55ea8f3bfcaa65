"""Calling VTK's readers, for scans and for meshes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class VtkError(Exception):
    """What VTK said of a file."""


@contextmanager
def raising_vtk_errors() -> Iterator[None]:
    """VTK prints its errors and goes on. Make them an exception."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_INFO)
    if said := str(window.GetOutput() or "").strip().splitlines():
        # VTK writes "vtkReader (0x…): message", of which only the message is of use.
        raise VtkError(next((line for line in said if "): " in line), said[-1]).split("): ")[-1])


def read_legacy(reader: Any, content: bytes) -> Any:
    """The grid in the content of a legacy .vtk file, with all its arrays."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import VTK_CHAR

    if not re.search(rb"(?im)^\s*BINARY\s", content[:1000]):
        content += b"\n"  # If text is cut just after a digit, VTK makes up the rest in silence.
    reader.ReadFromInputStringOn()
    reader.SetInputArray(numpy_to_vtk(np.frombuffer(content, np.int8), array_type=VTK_CHAR))
    for kind in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    with raising_vtk_errors():
        reader.Update()
    return reader.GetOutput()
