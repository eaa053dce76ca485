#!/usr/bin/env bash
# build-deployment.sh DIR writes two root file systems for 'docker import', from this
# machine's package sources, because CI cannot pull images.
#
#   DIR/debian.tar  a minimal Debian with systemd and Postgres, in which to install the .deb
#   DIR/go.tar      a stand-in for the golang image that also holds this project's modules
#
# It also builds this machine's packages into DIR/packages. The Dockerfile compiles the same
# code with the same flags, so the image gets that build's cache, which saves two minutes.
set -euo pipefail

out=$(realpath "$1")
cd "$(dirname "$0")/../.."

sources=(/etc/apt/sources.list /etc/apt/sources.list.d/debian.sources)
[[ -s ${sources[0]} ]] || sources=("${sources[1]}")
postgres=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -1 | cut -d/ -f5)
apt-config dump Acquire >"$out/apt.conf"
mmdebstrap --quiet --variant=apt --aptopt="$out/apt.conf" --dpkgopt=force-unsafe-io \
  --include="systemd,curl,postgresql-$postgres" \
  --essential-hook='mkdir -p "$1/etc/postgresql-common" && echo create_main_cluster=false >"$1/etc/postgresql-common/createcluster.conf"' \
  --dpkgopt=force-confold "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$out/debian.tar" "${sources[0]}"

BUILD_CACHE=$out/go-cache ARCHITECTURES=$(go env GOHOSTARCH) deploy/package.sh "$out/packages"

# The downloaded archives are a module proxy, from which the Dockerfile's
# 'go mod download' reads.
downloads=$(go env GOMODCACHE)/cache/download
go mod download -json | awk -F '"' '$2 ~ /^(Info|Zip)$/ { print $4 }' | sed "s#^$downloads/##" >"$out/modules"
(cd "$downloads" && find . -name '*.mod' -printf '%P\n') >>"$out/modules"
{ echo /bin/sh /bin/mkdir /etc/ssl/certs/ca-certificates.crt && ldd /bin/sh /bin/mkdir | grep -o '\s/[^ ]*'; } |
  xargs -n1 | sort -u | tar -c -f "$out/go.tar" --dereference --hard-dereference -T - 2>/dev/null
tar -r -f "$out/go.tar" --no-recursion -C / tmp
tar -r -f "$out/go.tar" --transform 's#^\.#go#' --exclude ./test --exclude testdata -C "$(go env GOROOT)" .
tar -r -f "$out/go.tar" --transform 's#^#proxy/#' -C "$downloads" -T "$out/modules"
tar -r -f "$out/go.tar" -C "$out" go-cache
