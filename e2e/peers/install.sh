#!/bin/bash
# Usage: install.sh constellation-VERSION...
# Installs each from PyPI into an environment of its own, once, and prints the path of its Python.
set -euo pipefail

for name in "$@"; do
  folder=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/$name
  if [ ! -e "$folder/installed" ]; then
    echo "Installing $name." >&2
    /usr/bin/python3 -m venv --clear "$folder"
    "$folder/bin/pip" install --quiet "ConstellationDAQ[cli]==${name#constellation-}" >&2
    touch "$folder/installed"
  fi
  echo "$folder/bin/python"
done
