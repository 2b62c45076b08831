#!/usr/bin/env bash
# Install the last commit as a wheel, an sdist and a git URL, each into a fresh venv outside
# the checkout, and run the README's example there. Arguments choose among the three.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
commit=$(git -C "$repo" rev-parse HEAD)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir source
git -C "$repo" archive "$commit" | tar -x -C source
python3 -m venv tools
tools/bin/pip install --quiet build

for kind in ${*:-wheel sdist git}; do
    SECONDS=0
    if [ "$kind" = git ]; then
        package="git+file://$repo@$commit"
    else
        tools/bin/python -m build "--$kind" --outdir "$kind" source > log 2>&1 ||
            { cat log; exit 1; }
        package=$(echo "$kind"/*)
    fi
    python3 -m venv --clear venv
    venv/bin/pip install --quiet "$package"
    venv/bin/python source/docs/examples/nile.py | grep '^1899 .*shift'
    installed=$(echo venv/lib/*/site-packages/sm_robust)
    test -f "$installed/py.typed"
    for stub in $(cd source/sm_robust && find . -name '*.pyi'); do
        test -f "$installed/$stub"
    done
    echo "ok: $kind, in $SECONDS s"
done
