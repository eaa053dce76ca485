#!/usr/bin/env bash
# deploy/package.sh OUT writes .deb and .rpm packages to the folder OUT. It needs only Go.
#
#   ARCHITECTURES  which to build; the default is "amd64 arm64"
#   FORMATS        which to write; the default is "deb rpm"
#   VERSION        the packages' version; the default comes from the checkout
#   BUILD_CACHE    where Go keeps the compiled programs; the default is its usual cache
set -euo pipefail
umask 022

if [[ $# != 1 || $1 == -* ]]; then
  echo "usage: deploy/package.sh OUT" >&2
  exit 2
fi
mkdir -p "$1"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."

nfpm_version=v2.45.2
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# A commit that is tagged as the release gets the release's version. Any other gets one
# that sorts before the release, and after the packages of earlier commits.
checkout_version() {
  local release commit
  release=$(<internal/shared/cli/VERSION)
  commit=$(TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=%cd.%h 2>/dev/null) || commit=
  if [[ -z $commit ]] || git tag --points-at HEAD | grep -qxF "v$release"; then
    echo "$release"
  else
    echo "$release~git$commit"
  fi
}
export VERSION=${VERSION:-$(checkout_version)}

# build OS ARCHITECTURE FOLDER
build() {
  GOCACHE=${BUILD_CACHE:-$(go env GOCACHE)} CGO_ENABLED=0 GOOS=$1 GOARCH=$2 go build -trimpath -o "$3/" \
    -ldflags "-s -w -X cacheadvisor/internal/shared/cli.packageVersion=$VERSION" ./cmd/...
}

# Man pages and completions come from the programs, so those are first built for this machine.
stage_help() {
  mkdir "$stage"/{man,bash,zsh,fish}
  build "$(go env GOHOSTOS)" "$(go env GOHOSTARCH)" "$stage/programs"
  for program in advisor filler; do
    local run=("$stage/programs/$program" --config /dev/null)
    "${run[@]}" write-man-pages "$stage/man"
    "${run[@]}" completion bash >"$stage/bash/$program"
    "${run[@]}" completion zsh >"$stage/zsh/_$program"
    "${run[@]}" completion fish >"$stage/fish/$program.fish"
  done
  gzip -9 -n "$stage"/man/*
}

stage_files() {
  mkdir "$stage"/{share,doc}
  cp -R deploy/systemd deploy/settings "$stage"
  cp -R deploy/package "$stage/scripts"
  cp -R README.md docs "$stage/doc"
  cp LICENSE "$stage/doc/copyright"
  cp deploy/alerts.yaml deploy/crontab "$stage/share"
  # Every other folder holds the configuration of one kind of cache.
  for folder in deploy/*/; do
    case $(basename "$folder") in
      package | settings | systemd | inputs) ;;
      *) cp -R "${folder%/}" "$stage/share" ;;
    esac
  done
  chmod -R u+w,go+rX "$stage"
}

GOBIN=$stage/tools go install "github.com/goreleaser/nfpm/v2/cmd/nfpm@$nfpm_version"
stage_help
stage_files
for architecture in ${ARCHITECTURES:-amd64 arm64}; do
  build linux "$architecture" "$stage/programs"
  for format in ${FORMATS:-deb rpm}; do
    (cd "$stage" && ARCH=$architecture tools/nfpm package --config scripts/nfpm.yaml --packager "$format" --target "$out")
  done
done
