#!/bin/bash
# Prints the path of cargo-semver-checks. It is built once, into a cache outside the checkout.
set -euo pipefail

version=0.51.0
tool=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/cargo-semver-checks-$version
if [ ! -x "$tool/bin/cargo-semver-checks" ]; then
  echo "Building cargo-semver-checks, once." >&2
  # A build without optimisation or debug information is the quickest, and still checks a crate in seconds.
  env -u CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 \
    cargo install --quiet --locked --debug --root "$tool" "cargo-semver-checks@$version"
fi
echo "$tool/bin/cargo-semver-checks"
