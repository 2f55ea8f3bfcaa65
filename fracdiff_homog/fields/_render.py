"""Renders datasets with PyVista, in a process of its own that `pictures.render` starts.

The arguments are TITLE PICTURE DATASET…, and an empty PICTURE opens a window. An empty TITLE leaves
out the colour bar too.
"""

import sys

import numpy as np
import pyvista


def main(title: str, picture: str, *files: str) -> None:
    whole = pyvista.merge([pyvista.read(file) for file in files])
    low, high = np.reshape(whole.bounds, (3, 2)).T
    span = whole.get_data_range("u")  # Of all of it, though a corner may be cut away.
    plotter = pyvista.Plotter(off_screen=bool(picture), window_size=[900, 750])
    solid = bool(high[2] > low[2])
    if solid:
        # Cut away the near corner, to show the inside.
        near = (whole.cell_centers().points > (low + high) / 2).all(axis=1)
        plotter.add_mesh(whole.outline(), color="black")
        whole = whole.extract_cells(~near) if not near.all() else whole
        plotter.add_axes(xlabel="x1", ylabel="x2", zlabel="x3")
    bar = {"title": "", "vertical": True, "fmt": "%.4g", "position_x": 0.87, "position_y": 0.25}
    light = {"ambient": 0.45, "diffuse": 0.7} if solid else {"lighting": False}
    colours = {"cmap": "viridis", "clim": span, "show_scalar_bar": bool(title)}
    plotter.add_mesh(whole, scalars="u", scalar_bar_args=bar, **colours, **light)
    plotter.add_text(title, font_size=12)
    plotter.camera_position = "iso" if solid else "xy"
    plotter.camera.zoom(0.95 if solid else 1.25)
    plotter.show(screenshot=picture or False)


if __name__ == "__main__":
    main(*sys.argv[1:])
