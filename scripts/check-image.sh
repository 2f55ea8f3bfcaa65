#!/usr/bin/env bash
# Follow the Dockerfile in a throwaway Debian folder, then run a demo and the tests in it.
# It needs root and mmdebstrap, but no container engine or registry. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"

mkdir "$work/context"
git ls-files -z --cached --others --exclude-standard | tar -c --null -T - | tar -x -C "$work/context"
cp "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" "$work/ca.crt"

# The Dockerfile as a shell script. An instruction that is not listed here fails as a command.
sed -z 's/\\\n//g' Dockerfile | sed -E '
    /^(FROM|CMD) /d
    s/^RUN (.*)/(\1) || exit/
    s/^ARG ([A-Z_]+)=(.*)/export \1="${\1:-\2}"/
    s/^ENV /export /
    s/^COPY \. /cp -r \/check\/context /
    s/^USER /user=/
    s/^WORKDIR /cd /' >"$work/build.sh"

cat >"$work/check.sh" <<'END'
exec 3>&2
trap 'tail -50 /check/build.log >&3' EXIT
. /check/build.sh >/check/build.log 2>&1
trap - EXIT

as_user() { setpriv --reuid "$user" --regid "$user" --init-groups "$@"; }
[ "$(as_user id -u)" != 0 ]
as_user python -c "import dolfinx_mpc"
as_user mpirun -n 2 fracdiff-homog run /opt/fracdiff-homog/demos/paper.toml
[ -s /data/paper-results/fine.xdmf ]
cd /opt/fracdiff-homog
as_user python -m pytest -q -n 2 --dist worksteal -p no:cacheprovider "$@"
END

# mmdebstrap mounts /dev, /proc and /sys for its hooks, and removes the folder afterwards.
mmdebstrap --quiet --variant=apt --format=null \
    --dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/doc/*' \
    --customize-hook='upload /etc/hosts /etc/hosts' \
    --customize-hook="cp -r ${work@Q} \"\$1/check\"" \
    --customize-hook="chroot \"\$1\" env -i PATH=/usr/sbin:/usr/bin PIP_CERT=/check/ca.crt \
        bash -eu /check/check.sh ${*@Q}" \
    "$(sed -nE 's/^FROM debian:([a-z]+).*/\1/p' Dockerfile)"
