#!/bin/bash
# Usage: setup.sh demo|test|compatibility|schemas|lint|bench|chaos
# Installs the system packages that a make target needs, or says which are missing and why it could not.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

if [ "$(uname)" != Linux ]; then
  echo "Lanyard and its test cluster run on Linux only. Use a Linux virtual machine." >&2
  exit 1
fi
if ! command -v cargo >/dev/null; then
  echo "Rust is missing. Install it from https://rustup.rs, then run this again." >&2
  exit 1
fi

# Each entry is a command or a file, and the Debian package that has it.
needs=(cc:build-essential)
case $1 in
  demo) needs+=(ip:iproute2 setpriv:util-linux dig:bind9-dnsutils ffmpeg:ffmpeg
    /usr/share/doc/python3-venv:python3-venv) ;;
  test) needs+=(ip:iproute2 setpriv:util-linux dig:bind9-dnsutils nft:nftables curl:curl avahi-daemon:avahi-daemon) ;;
  bench) needs+=(ip:iproute2 setpriv:util-linux curl:curl ssh:openssh-client sshd:openssh-server
    avahi-daemon:avahi-daemon dbus-daemon:dbus knotd:knot dnsperf:dnsperf ethtool:ethtool) ;;
  chaos) needs+=(ip:iproute2 setpriv:util-linux nft:nftables curl:curl) ;;
  compatibility) needs+=(ip:iproute2 setpriv:util-linux dig:bind9-dnsutils nft:nftables curl:curl git:git jq:jq
    /usr/share/doc/python3-venv:python3-venv) ;;
  schemas) needs+=(/usr/lib/python3/dist-packages/jsonschema:python3-jsonschema) ;;
  lint) needs+=(shellcheck:shellcheck npm:npm /usr/share/doc/python3-venv:python3-venv) ;;
esac

[ "$1" != test ] || needs+=(/usr/lib/python3/dist-packages/zeroconf:python3-zeroconf)
[ "$1" != test ] || needs+=(/usr/share/doc/python3-venv:python3-venv)
[ "$1" != test ] || needs+=(chromium:chromium chromedriver:chromium-driver /usr/share/fonts/truetype/dejavu:fonts-dejavu-core)
[ "$1" != test ] || needs+=(arv-fake-gv-camera-0.8:aravis-tools sysctl:procps)
[ "$1" != test ] || needs+=(ffmpeg:ffmpeg minidlnad:minidlna avahi-browse:avahi-utils dbus-daemon:dbus)
[ "$1" != test ] || needs+=(prometheus:prometheus haproxy:haproxy named:bind9 openssl:openssl)
# Only root can run nodes, so only root needs what they use.
if [ "$1" = test ] && [ "$(id -u)" = 0 ]; then
  needs+=(iptables:iptables conntrack:conntrack runc:runc buildah:buildah busybox:busybox-static)
  needs+=(/usr/lib/cni/bridge:containernetworking-plugins)
fi

missing=()
for need in "${needs[@]}"; do
  command -v "${need%:*}" >/dev/null || [[ $need == /* && -e ${need%:*} ]] || missing+=("${need#*:}")
done
[ ${#missing[@]} != 0 ] || exit 0

as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
echo "Installing ${missing[*]}." >&2
if ! { command -v apt-get >/dev/null && "${as_root[@]}" apt-get update -qq &&
  "${as_root[@]}" apt-get install -qq --no-install-recommends "${missing[@]}"; } >&2; then
  echo "Could not install these Debian packages: ${missing[*]}. Install them, or their like, and run this again." >&2
  exit 1
fi
