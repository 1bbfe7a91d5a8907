#!/usr/bin/env bash
# scripts/launch.py, for a POSIX shell. PYTHON chooses the interpreter.
exec "${PYTHON:-python3}" "$(dirname "$0")/launch.py" "$@"
