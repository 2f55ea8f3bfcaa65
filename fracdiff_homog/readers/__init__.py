"""File readers. They turn files into arrays, and know nothing of media, equations or solvers.

    scans    images and volumes    → a label for each voxel
    meshes   mesh files            → nodes, cells, tags and named parts of the boundary
    tables   CSV and Excel files   → columns of numbers

Nothing is imported here, so that reading one kind of file loads no library for another.
"""
