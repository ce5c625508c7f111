#!/usr/bin/env bash
# Sets up .venv, then runs ruff, clang-format, mypy, the layers' check and the tests. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install --requirement requirements-test.txt
"$python" -m ruff check .
"$python" -m ruff format --check --quiet .
"$(dirname "$python")/clang-format" --dry-run --Werror cuda/*.cu cuda/*.h include/*.h cpu/*.* cpu/loss/*.{cpp,h}
"$python" -m mypy &
types=$!
"$python" -c 'from importlinter.cli import lint_imports_command as check; check()' --no-logo
# Two workers share the cores, so neither's idle OpenMP threads may spin.
OMP_WAIT_POLICY=passive "$python" -m pytest -q -n 2 --dist worksteal "$@"
wait $types
