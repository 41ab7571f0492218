#!/bin/bash
# Usage: build-go-example.sh NAME
# Builds a program in examples/ from its current source, and prints its path.
set -euo pipefail
cd "$(dirname "$0")/../examples/$1"
program=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/examples/$1
CGO_ENABLED=0 go build -buildvcs=false -trimpath -gcflags all=-dwarf=false -ldflags "-s -w" -o "$program" . >&2
echo "$program"
