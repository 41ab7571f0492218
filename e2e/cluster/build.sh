#!/bin/bash
# Usage: build.sh PROGRAM...
# Prints each program's path, one a line. A program comes from KUBEBUILDER_ASSETS if it is there. Otherwise it is
# built from the Go modules pinned in programs/go.mod, once, into a cache outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/programs"
cache=${XDG_CACHE_HOME:-$HOME/.cache}/lanyard/bin-$(cat go.mod coredns/main.go | sha256sum | cut -c1-12)

build() {
  local program=$1 package version stamp=k8s.io/component-base/version start=$SECONDS
  case $program in
    kube*) package=k8s.io/kubernetes/cmd/$program ;;
    containerd* | ctr) package=github.com/containerd/containerd/v2/cmd/$program ;;
    etcd) package=go.etcd.io/etcd/server/v3 ;;
    helm) package=helm.sh/helm/v4/cmd/helm ;;
    coredns) package=./coredns ;;
    *) echo "There is no recipe for $program." && exit 2 ;;
  esac
  if ! go list -m >/dev/null; then
    echo "Building $program needs Go $(sed -n 's/^go //p' go.mod) or later: see https://go.dev/doc/install."
    echo "Or set KUBEBUILDER_ASSETS to a folder that has $program."
    exit 1
  fi
  echo "Building $program, once. On two cores kube-apiserver takes about 6 minutes, and no other over 2."
  # Unstamped, Kubernetes reports v0.0.0, and Helm refuses any chart that names a kubeVersion.
  version=$(go list -m -f '{{.Version}}' k8s.io/kubernetes)
  CGO_ENABLED=0 go build -buildvcs=false -trimpath -gcflags all=-dwarf=false -tags no_btrfs,no_devmapper,no_zfs \
    -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=1 -X $stamp.gitMinor=$(cut -d. -f2 <<<"$version")" \
    -o "$cache/$program.$$" "$package"
  mv "$cache/$program.$$" "$cache/$program"
  echo "Built $program in $((SECONDS - start)) s."
}

for program; do
  if [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ -x "$KUBEBUILDER_ASSETS/$program" ]; then
    echo "$KUBEBUILDER_ASSETS/$program"
  elif [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ "$program" = helm ] && command -v helm; then
    continue
  else
    [ -x "$cache/$program" ] || build "$program" >&2
    echo "$cache/$program"
  fi
done
