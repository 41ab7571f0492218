#!/bin/bash
# Prints the path of MediaMTX. If it is not on the PATH, it is installed from conda-forge, once.
set -euo pipefail
command -v mediamtx && exit
folder=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/mediamtx
if [ ! -x "$folder/bin/mediamtx" ]; then
  micromamba create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge mediamtx >&2
fi
echo "$folder/bin/mediamtx"
