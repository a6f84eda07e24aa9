#!/usr/bin/env bash
# Installs Spillway outside the checkout, from an archive of the working tree and by go install of the
# last commit, and runs the demo with each. It also checks the links in the archive's manual.
set -euo pipefail
export CGO_ENABLED=0

checkout=$(cd "$(dirname "$0")/.." && pwd)
module=$(go -C "$checkout" list -m)
version=v0.0.0-install
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

try() {
  local printed
  printed=$("$1" version)
  if [[ $printed != "spillway $version "* ]]; then
    echo "$1 should be $version, and says: $printed" >&2
    exit 1
  fi
  if ! "$1" demo >demo.log 2>&1; then
    cat demo.log >&2
    exit 1
  fi
  echo "ok: $printed ran the demo, installed $2"
}

"$checkout/scripts/dist.sh" dist "$version" "$(go env GOHOSTOS)/$(go env GOHOSTARCH)"
(cd dist && shasum -a 256 -c SHA256SUMS)
mkdir unpacked
tar -C unpacked --strip-components 1 -xzf dist/*.tar.gz
go -C "$checkout" test -count 1 -run '^TestLinksInTheArchive$' ./test/manual -archive "$scratch/unpacked"
try "$scratch/unpacked/spillway" "from an archive"

# git is sent to a local clone for the module, and may use nothing but files. The dependencies come from
# the module cache, which go.sum has vouched for, into a new one that is thrown away. -trimpath lets the
# build reuse what the archive's compiled.
git clone --quiet --bare "$checkout" clone.git
git -C clone.git tag "$version" "$(git -C "$checkout" rev-parse HEAD)"
proxies="file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY)"
GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1 \
  GIT_CONFIG_KEY_0="url.file://$scratch/clone.git.insteadOf" GIT_CONFIG_VALUE_0="https://$module" \
  GONOPROXY=${module%/*} GOPROXY=$proxies GOSUMDB=off GOMODCACHE=$scratch/modules GOBIN=$scratch/bin \
  go install -trimpath -modcacherw "$module/cmd/spillway@$version"
try "$scratch/bin/spillway" "by go install"
