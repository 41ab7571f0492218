#!/bin/bash
# Usage: release.sh [--check]
# Prints the path of a folder that holds the release: source/, the programs in bin/, and the libraries' descriptions in
# rustdoc/. It is built from the git history, once, into a cache outside the checkout.
# With --check, it only makes sure that the history has the release.
set -euo pipefail
cd "$(dirname "$0")/../.."

release=50d016f057628c7d7614525404515d8d822fa817
programs=(lanyard-sidecar lanyard-operator kubectl-lanyard)

if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
  echo "The release, commit $release, is not in this checkout's git history, so nothing can be compared with it." >&2
  echo "Use a full clone, or run \`git fetch --unshallow\` in a shallow one." >&2
  exit 1
fi
[ "${1:-}" != --check ] || exit 0

# rustdoc's format changes with the compiler, so the compiler's version is part of the key.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/release-$release-rust-$(rustc --version | cut -d' ' -f2)

# Copies the checkout's compiled dependencies to the folder $1, so that Cargo does not compile them again.
seed() {
  local from=${CARGO_TARGET_DIR:-target}/debug to=$1/debug
  [ -d "$from/deps" ] || return 0
  mkdir -p "$to/deps"
  cp -a "$from/.fingerprint" "$from/build" "$to"
  find "$from/deps" \( -name 'lib*' -o -name '*.d' \) ! -name '*lanyard*' -exec cp -a -t "$to/deps" {} +
  # Otherwise Cargo could take the checkout's own crates for the release's.
  rm -rf "$to"/.fingerprint/*lanyard*
}

build() {
  local start=$SECONDS scripts=$PWD/e2e/compatibility
  echo "Building the release, once."
  mkdir -p "$(dirname "$cache")"
  work=$(mktemp -d "$cache.partial.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  mkdir "$work/release" "$work/release/source" "$work/release/bin"
  git archive "$release" | tar -x --touch -C "$work/release/source"
  seed "$work/target"
  (
    cd "$work/release/source"
    export CARGO_TARGET_DIR=$work/target CARGO_INCREMENTAL=0
    # With --examples, the dependencies have the features that they have in tests, as the copied ones do.
    cargo build --locked --workspace --examples "${programs[@]/#/--bin=}"
    "$scripts/describe.sh" "$work/release/rustdoc"
  )
  # These name files in the target folder, which is not kept.
  rm "$work"/release/rustdoc/*.externs
  cp "${programs[@]/#/$work/target/debug/}" "$work/release/bin"
  # The cache appears in one step, so an interrupted build leaves none. Another run may have finished first.
  mv -T "$work/release" "$cache" || [ -d "$cache" ]
  echo "Built the release in $((SECONDS - start)) s."
}

[ -d "$cache" ] || build >&2
echo "$cache"
