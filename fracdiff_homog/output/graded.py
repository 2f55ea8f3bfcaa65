"""κ*(x) of a graded medium, as a table."""

import numpy as np

from .tables import Summary, Table, show, show_within


def profile_table(cell: Summary) -> Table:
    profile = {name: np.array(values, dtype=float) for name, values in cell["profile"].items()}
    x, tensors = profile["x"], profile["kappa_eff"]
    error = cell["interpolation_error"] + (cell["cell_error"] or 0.0)
    values = {}
    for i, j in zip(*np.triu_indices(tensors.shape[1])):
        scale = np.sqrt(tensors[:, i, i] * tensors[:, j, j])
        if i == j or (np.abs(tensors[:, i, j]) > np.fmax(error, 1e-9) * scale).any():
            values[f"κ*{i + 1}{j + 1}"] = tensors[:, i, j]
    values["⟨c⟩"] = profile["capacity"]
    if (profile["porosity"] < 1).any():
        values["porosity"] = profile["porosity"]
    columns = {
        f"x{k + 1}": [show(place, ".4g") for place in along]
        for k, along in enumerate(x.T)
        if np.ptp(along) or len(x) == 1
    }
    for name, column in values.items():
        columns[name] = [show_within(value, error * abs(value), 6) for value in column]
    count = len(cell["samples"]["x"])
    problems = "problems" if count > 1 else "problem"
    note = (
        f"{cell['medium']}. From {count} cell {problems}; the relative error is "
        f"about {cell['interpolation_error']:.1g} from interpolating"
    )
    if cell["cell_error"] is not None and np.isfinite(cell["cell_error"]):
        note += f", and up to {cell['cell_error']:.1g} from the cells' mesh"
    rows = [list(row) for row in zip(*columns.values())]
    return Table("Effective tensor κ*(x)", list(columns), rows, note + ".")
