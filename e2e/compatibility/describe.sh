#!/bin/bash
# Usage: describe.sh FOLDER
# Describes each library of the workspace in the current folder. It writes FOLDER/CRATE.json, which is rustdoc's JSON,
# and FOLDER/CRATE.externs, the compiler's flags that name the built library and its dependencies, one a line.
#
# `cargo doc` would check every dependency again. `cargo test --doc` gives rustdoc the ones that the tests were built
# with, so this script runs that, and has Cargo call it back in the place of rustdoc.
set -euo pipefail

if [ -z "${DESCRIBE_INTO:-}" ]; then
  mkdir -p "$1"
  DESCRIBE_INTO=$(realpath "$1") RUSTDOC=$(realpath "$0") exec cargo test --quiet --locked --workspace --doc
fi

arguments=()
externs=()
while [ $# != 0 ]; do
  case $1 in
    --test) shift && continue ;;
    --test-args | --test-run-directory) shift 2 && continue ;;
    --crate-name) crate=$2 ;;
    --extern) externs+=("--extern=$2") ;;
    -L) externs+=("-L$2") ;;
  esac
  arguments+=("$1")
  shift
done

# The test harnesses are not products, and promise nothing.
case $crate in lanyard_e2e | lanyard_fuzz) exit 0 ;; esac

printf '%s\n' "${externs[@]}" >"$DESCRIBE_INTO/$crate.externs"
# JSON is an unstable format. Only rustdoc sees the variable that allows it, so no build script runs again.
RUSTC_BOOTSTRAP=1 exec rustdoc "${arguments[@]}" -Z unstable-options --output-format json --out-dir "$DESCRIBE_INTO" \
  --document-private-items --document-hidden-items --cap-lints allow
