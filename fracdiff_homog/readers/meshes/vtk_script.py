"""A script: VTK reads the file named, and its arrays go to standard output as a .npz.

It is a process of its own because VTK's readers crash on some damaged files. It imports nothing of
the package, and so does not start MPI.
"""

import io
import sys
from typing import Any

import numpy as np


def _grid(path: str) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # VTK prints its errors and goes on.
    vtkOutputWindow.SetInstance(window := vtkStringOutputWindow())
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    if path.lower().endswith(".vtu"):
        reader = vtkXMLUnstructuredGridReader()
    else:
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(path)
    reader.Update()
    grid = reader.GetOutput()
    if said := window.GetOutput():
        sys.exit(str(said).strip().splitlines()[:2][-1].split("): ", 1)[-1])
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    unstructured = vtkAppendFilter()
    unstructured.AddInputData(grid)
    unstructured.Update()
    return unstructured.GetOutput()


def _arrays(grid: Any) -> dict[str, Any]:
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        return {}
    try:
        types = grid.GetCellTypes()
    except TypeError:  # In older versions of VTK, GetCellTypes has another meaning.
        types = grid.GetCellTypesArray()
    data = grid.GetCellData()
    fields = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {
        "points": grid.GetPoints().GetData(),
        "types": types,
        "offsets": grid.GetCells().GetOffsetsArray(),
        "nodes": grid.GetCells().GetConnectivityArray(),
        **{f"cell {field.GetName()}": field for field in fields if field.GetName()},
    }


if __name__ == "__main__":
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grid = _grid(sys.argv[1])  # It owns the arrays' memory, so it must outlive them.
    found = _arrays(grid)
    packed = io.BytesIO()
    np.savez(packed, **{name: vtk_to_numpy(array) for name, array in found.items()})
    sys.stdout.buffer.write(packed.getbuffer())
