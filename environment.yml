# The default stack, from the FEniCS project's own packages. `make` creates .venv from it.
name: fracdiff-homog
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - dolfinx_mpc
  - petsc=*=real*
  # The same MPI as the wheel's. Its mpirun needs no activation, and no flags to run as root.
  - mpich
  # Left free, the solver may choose BLIS, with which the demo takes 1.7 times as long.
  - libblas=*=*openblas
  - pip
  # The dependencies in pyproject.toml, but for imagecodecs. Its conda builds and DOLFINx's can
  # need different versions of Blosc, so pip brings it.
  - chardet>=7.4.3
  - filelock>=4
  - h5py
  - isodate
  - jinja2
  - joblib
  - matplotlib-base
  - meshio
  - mrcfile
  - numba
  - numpy
  - openpyxl
  - pillow
  - psutil
  - pydantic
  - pyvista
  - rich
  - scipy
  - threadpoolctl
  - tifffile
  - tomli-w
  - typer
