#!/bin/sh
# Build this plugin, install it beside an iqcore wheel in a fresh environment, and use it there.
set -eu

if [ $# -ne 1 ] || [ ! -f "$1" ]; then
    echo "usage: $0 IQCORE_WHEEL" >&2
    exit 2
fi
wheel=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
plugin=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' INT TERM

"${PYTHON:-python3}" -m venv "$scratch/env"
mkdir "$scratch/source"
cp -R "$plugin/pyproject.toml" "$plugin/README.md" "$plugin/src" "$scratch/source"
cp -R "$plugin/tests" "$scratch/tests"
cd "$scratch"
unset PYTHONPATH
PATH=$scratch/env/bin:$PATH

pip wheel --quiet --no-deps --wheel-dir dist ./source
pip install --quiet --no-compile "${wheel}[testing]" dist/*.whl
rm -rf source

pytest -q tests
iqcore plugins
for problem in tests/*.toml; do
    for command in analyze synthesize; do
        iqcore "$command" "$problem" --out "$command.json"
        iqcore verify "$command.json"
    done
done
