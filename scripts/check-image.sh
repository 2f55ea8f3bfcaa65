#!/usr/bin/env bash
# Build the Dockerfile without a Docker engine, then run the tests and a demo inside it.
# It needs root, mmdebstrap and buildah. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
export BUILDAH_ISOLATION=chroot
work=$(mktemp -d)
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null; rm -rf "$work"' EXIT

# The base image comes from Debian's packages, so no image registry is needed.
if ! buildah inspect --type image debian:trixie-slim >/dev/null 2>&1; then
    mmdebstrap --quiet --variant=apt trixie "$work/base.tar"
    base=$(buildah from scratch)
    buildah add --quiet "$base" "$work/base.tar" /
    buildah commit --quiet --rm "$base" debian:trixie-slim
fi
buildah bud --quiet --pull-never --layers -t fracdiff-homog \
    -v "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}:/run/ca.crt:ro" \
    --build-arg PIP_CERT=/run/ca.crt . >"$work/build.log" 2>&1 || { tail -50 "$work/build.log"; exit 1; }

container=$(buildah from --pull-never fracdiff-homog)
install -d -m 777 "$work/data"
inside() { buildah run -v "$work/data:/data" "$container" -- "$@"; }

[ "$(inside id -u)" != 0 ]
inside python -c "import dolfinx_mpc"
inside mpirun -n 2 fracdiff-homog run /opt/fracdiff-homog/demos/paper.toml
[ -s "$work/data/paper-results/fine.xdmf" ]
inside python -m pytest -q -n 2 -p no:cacheprovider /opt/fracdiff-homog/tests "$@"
