#!/usr/bin/env bash
# Runs a command in this checkout's virtual environment, creating or updating that first:
#
#   scripts/venv.sh clbart run
#   scripts/venv.sh pytest
#
# PYTHON chooses the interpreter, which must be 3.11, 3.12 or 3.13.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv="$root/.venv"

case "${1:-}" in
    pytest | ruff | mypy | lint-imports) extras="[test,lint]" ;;
    *) extras="" ;;
esac
[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
stamp="$venv/installed${extras:+-for-development}"
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing clbart into $venv" >&2
    if [ -z "$extras" ]; then
        "$venv/bin/python" -m pip install --quiet --editable "$root"
    else # pip takes many minutes to find a boto3 that suits both moto and s3fs.
        "$venv/bin/python" -m pip install --quiet uv
        "$venv/bin/uv" pip install --quiet --compile-bytecode --python "$venv/bin/python" \
            --editable "$root$extras"
    fi
    cp "$root/pyproject.toml" "$stamp"
fi
PATH="$venv/bin:$PATH" exec "$@"
