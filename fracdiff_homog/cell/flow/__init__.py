"""Flow in the pores: the permeability from Stokes's cell problem, and dispersion from Brenner's.

`pore_flow.py` states both problems. `staggered.py` and `voxel_dispersion.py` solve them on an
image, and `splitting.py` finds the limit of finer voxels. `taylor_hood.py` solves them on a mesh.
"""
