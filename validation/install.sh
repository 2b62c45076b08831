#!/usr/bin/env bash
# Install a built wheel, and then a git URL, each into a fresh venv outside the checkout,
# and run the README's example there.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
cp "$repo/docs/examples/nile.py" .

python3 -m pip wheel --quiet --no-deps --wheel-dir dist "$repo"
for source in dist/*.whl "git+file://$repo"; do
    python3 -m venv --clear venv
    venv/bin/pip install --quiet "$source"
    venv/bin/python nile.py | grep '^1899 .*shift'
    echo "ok: $source"
done
