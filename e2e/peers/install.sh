#!/bin/bash
# Usage: install.sh constellation-VERSION|ipycam...
# Installs each from PyPI into an environment of its own, once, and prints the path of its Python.
set -euo pipefail

for name in "$@"; do
  folder=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/$name
  if [ ! -e "$folder/installed" ]; then
    echo "Installing $name." >&2
    /usr/bin/python3 -m venv --clear "$folder"
    if [ "$name" = ipycam ]; then
      # It asks for the OpenCV that needs a display's libraries, and works with the one that does not.
      "$folder/bin/pip" install --quiet --no-compile opencv-python-headless >&2
      "$folder/bin/pip" install --quiet --no-deps ipycam==1.3.0 >&2
    else
      "$folder/bin/pip" install --quiet "ConstellationDAQ[cli]==${name#constellation-}" >&2
    fi
    touch "$folder/installed"
  fi
  echo "$folder/bin/python"
done
