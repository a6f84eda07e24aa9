#!/usr/bin/env bash
# Usage: dist.sh DIR VERSION OS/ARCH...
# Writes a static archive for each platform to DIR, and their checksums.
set -euo pipefail

mkdir -p "$1"
out=$(cd "$1" && pwd)
version=$2
shift 2
cd "$(dirname "$0")/.."
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

archives=()
for platform in "$@"; do
  name="spillway-$version-${platform/\//-}"
  mkdir "$stage/$name"
  CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} \
    go build -trimpath -ldflags "-s -w -X main.release=$version" -o "$stage/$name/spillway" ./cmd/spillway
  scripts/copy-manual.sh "$stage/$name"
  tar -C "$stage" --owner=0 --group=0 --numeric-owner -czf "$out/$name.tar.gz" "$name"
  archives+=("$name.tar.gz")
done

cd "$out"
shasum -a 256 "${archives[@]}" | tee SHA256SUMS
