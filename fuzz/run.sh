#!/bin/bash
# Usage: run.sh SECONDS [TARGET...]
# Fuzzes each target, or those named, for that long, one on each core. Corpora, logs and any input that fails are
# kept in fuzz/ under Cargo's target folder.
set -euo pipefail
cd "$(dirname "$0")/.."
export SECONDS_EACH=$1 OUT=${CARGO_TARGET_DIR:-$PWD/target}/fuzz
shift
if ! cargo fuzz --version >/dev/null 2>&1; then
  echo "cargo-fuzz is missing. Run: cargo install --locked cargo-fuzz" >&2
  exit 1
fi

cargo build --locked --workspace --all-targets
targets=$("${OUT%/*}/debug/examples/seeds" "$OUT/corpus")
# No crate of Lanyard's has unsafe code, so no sanitizer is used, and the stable compiler will do.
CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_OPT_LEVEL=1 CARGO_PROFILE_RELEASE_STRIP=false \
  cargo fuzz build --sanitizer none --codegen-units 16 --debug-assertions --strip-dead-code --features libfuzzer-sys \
  --target-dir "$OUT" fuzzer

fuzz() {
  local log=$OUT/$1.log built=("$OUT"/*/release/fuzzer)
  if TARGET=$1 "${built[0]}" "$OUT/corpus/$1" -max_total_time="$SECONDS_EACH" -max_len=16384 -timeout=5 \
    -rss_limit_mb=1024 -artifact_prefix="$OUT/$1-" >"$log" 2>&1; then
    echo "$1: $(tail -n 1 "$log")"
  else
    echo "$1 FAILED: see $log" && return 1
  fi
}
export -f fuzz
# shellcheck disable=SC2016 # The inner shell expands it.
xargs -n 1 -P "$(nproc)" bash -c 'fuzz "$0"' <<<"${*:-$targets}"
