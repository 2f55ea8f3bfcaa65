# fracdiff-homog on Debian's DOLFINx, with dolfinx_mpc, hypre and Open MPI.
#
#   docker build -t fracdiff-homog .
#   docker run --rm -u "$(id -u)" -v "$PWD:/data" fracdiff-homog \
#       mpirun -n 2 fracdiff-homog run /opt/fracdiff-homog/demos/paper.toml
FROM debian:trixie-slim

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev openmpi-bin python3-dev python3-pip python3-venv \
        python3-dolfinx-real python3-dolfinx-mpc python3-pyvista python3-gmsh xvfb xauth \
        libgl1-mesa-dri python3-h5py python3-jinja2 python3-matplotlib python3-meshio \
        python3-pil python3-psutil python3-pydantic python3-rich python3-scipy \
        python3-threadpoolctl python3-tifffile python3-tomli-w python3-typer python3-hatchling \
        python3-hypothesis python3-pytest python3-pytest-xdist \
 && rm -rf /var/lib/apt/lists/*
