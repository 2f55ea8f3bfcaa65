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
        libgl1-mesa-dri python3-h5py python3-jinja2 python3-matplotlib python3-meshio python3-numba \
        python3-pil python3-psutil python3-pydantic python3-rich python3-scipy \
        python3-threadpoolctl python3-tifffile python3-tomli-w python3-typer python3-hatchling \
        python3-isodate python3-joblib python3-mrcfile python3-openpyxl \
        python3-hypothesis python3-pytest python3-pytest-xdist \
 && rm -rf /var/lib/apt/lists/*

# Behind a proxy, mount its CA bundle in the build and name it: --build-arg PIP_CERT=/path.
ARG PIP_CERT=/etc/ssl/certs/ca-certificates.crt
# What Debian lacks or has too old, and the tests' reference for Mittag-Leffler functions.
RUN python3 -m venv --system-site-packages --without-pip /opt/venv \
 && /opt/venv/bin/python -m pip install --no-cache-dir --no-deps \
        chardet==7.8.0 filelock==4.7.0 imagecodecs==2026.11.11 pymittagleffler==0.3.0
COPY . /opt/fracdiff-homog
RUN /opt/venv/bin/python -m pip install --no-cache-dir --no-deps --no-build-isolation \
        /opt/fracdiff-homog \
 && useradd --create-home --uid 1000 fenics \
 && chmod 1777 /home/fenics \
 && install -d -m 1777 /data

# HOME holds the cache of compiled forms, also for a user chosen with `docker run -u`.
ENV PATH=/opt/venv/bin:$PATH \
    LANG=C.UTF-8 \
    HOME=/home/fenics \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
USER fenics
# Mount a folder here to keep the results.
WORKDIR /data
CMD ["fracdiff-homog", "--help"]
