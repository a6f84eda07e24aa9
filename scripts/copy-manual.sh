#!/usr/bin/env bash
# Usage: copy-manual.sh DIR
# Copies to DIR what an archive holds besides the binary: the manual, and the files that it links to.
set -euo pipefail

out=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."
cp -R README.md CONTRIBUTING.md docs deploy examples "$out"
# It builds from source, which an archive lacks.
rm "$out/deploy/compose.yaml"
