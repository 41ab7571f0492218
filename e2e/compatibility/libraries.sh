#!/bin/bash
# Checks that code which was written for the released libraries compiles with today's.
set -euo pipefail
cd "$(dirname "$0")/../.."

semver_checks=$(e2e/compatibility/semver-checks.sh)
release=$(e2e/compatibility/release.sh)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
e2e/compatibility/describe.sh "$work"
failures=()

# No public item may be removed, or changed in a way that a minor release may not.
for baseline in "$release"/rustdoc/*.json; do
  crate=$(basename "$baseline" .json)
  echo "Comparing $crate with the release."
  "$semver_checks" semver-checks --release-type minor \
    --baseline-rustdoc "$baseline" --current-rustdoc "$work/$crate.json" || failures+=("$crate")
done

# cargo-semver-checks does not compare types. The release's own code uses most of the public items, so each of its
# libraries, integration tests and examples is type-checked with today's libraries in the place of the released ones.
sort -u "$work"/*.externs >"$work/externs"
cargo metadata --no-deps --offline --format-version 1 --manifest-path "$release/source/Cargo.toml" | jq -r '
  .packages[]
  | select(.name != "lanyard-e2e" and .name != "lanyard-fuzz")
  | . as $package
  | .targets[]
  | select(.kind[0] == "lib" or .kind[0] == "example" or $package.name == "lanyard-recorder" and .kind[0] == "bin"
      or .kind[0] == "test" and all($package.targets[]; .kind[0] != "bin"))
  | [$package.name, $package.version, $package.manifest_path, .edition, .kind[0], .src_path]
  | @tsv' >"$work/targets"
while IFS=$'\t' read -r package package_version manifest edition kind file; do
  name=${file#"$release/source/"}
  echo "Type-checking the release's $name with today's libraries."
  if [ "$kind" = test ]; then mode=--test; else mode=--crate-type=lib; fi
  CARGO_PKG_NAME=$package CARGO_PKG_VERSION=$package_version CARGO_MANIFEST_DIR=$(dirname "$manifest") \
    rustc "$file" "$mode" --crate-name released --edition "$edition" --cap-lints allow \
    --emit metadata --out-dir "$work" "@$work/externs" || failures+=("$name")
done <"$work/targets"

if [ ${#failures[@]} != 0 ]; then
  echo "The libraries are not compatible with the release. See above for: ${failures[*]}" >&2
  exit 1
fi
