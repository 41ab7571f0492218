#!/bin/bash
# Installs and builds what the demo runs. The downloads go on while Rust compiles.
set -euo pipefail
cd "$(dirname "$0")/../.."
cache=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard

if [ ! -e "$cache/ipycam/installed" ]; then
  cat <<END
The demo needs these, and installs those that are missing:
  - Debian packages: a C compiler, iproute2, dig, ffmpeg and Python's venv
  - etcd, kube-apiserver, kubectl and Helm, into $cache.
    They come from conda-forge if you have micromamba. Otherwise they are built with Go, which takes ten minutes more.
  - ipycam, an ONVIF camera, from PyPI, into the same folder
END
fi

echo "[1/3] Checking the system's packages."
e2e/setup.sh demo

echo "[2/3] Building Lanyard, and fetching the other programs."
e2e/cluster/prebuilt.sh etcd kube-apiserver kubectl helm >/dev/null &
control_plane=$!
e2e/peers/install.sh ipycam >/dev/null &
camera=$!
cargo build --locked --workspace --bin lanyard-sidecar --bin lanyard-operator --bin kubectl-lanyard --bin demo
wait "$control_plane"
wait "$camera"

echo "[3/3] Starting."
