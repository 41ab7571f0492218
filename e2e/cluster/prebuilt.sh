#!/bin/bash
# Usage: prebuilt.sh etcd|kube-apiserver|kubectl|helm...
# Prints each program's path, one a line. It takes the first that it finds: in KUBEBUILDER_ASSETS, on the PATH, or from
# conda-forge if micromamba is installed. Only what is left is built, by build.sh.
set -euo pipefail
conda=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/conda

# Prints where a program already is.
find_program() {
  if [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ -x "$KUBEBUILDER_ASSETS/$1" ]; then
    echo "$KUBEBUILDER_ASSETS/$1"
  elif [ -e "$conda/installed" ] && ! command -v "$1" >/dev/null; then
    echo "$conda/bin/$1"
  else
    command -v "$1"
  fi
}

install_from_conda_forge() {
  echo "Installing etcd, Kubernetes and Helm from conda-forge, into $conda."
  rm -rf "$conda"
  if micromamba create --yes --quiet --prefix "$conda" --override-channels --channel conda-forge \
    etcd 'kubernetes-server>=1.33' kubernetes-client kubernetes-helm; then
    touch "$conda/installed"
  else
    echo "That failed, so they are built instead."
  fi
}

for program; do
  if ! find_program "$program" >/dev/null && command -v micromamba >/dev/null; then
    install_from_conda_forge >&2
    break
  fi
done
for program; do
  find_program "$program" || "$(dirname "$0")/build.sh" "$program"
done
