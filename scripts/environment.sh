# Sourced by the other scripts: makes .venv, and defines `install` and `$python`, which use it.
# Nothing is called by a bare name, which could be the user's own Python or pip.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

fail() { echo "error: $*" >&2; exit 1; }
is_new_enough='import sys; sys.exit(sys.version_info < (3, 10))'

if [ ! -e .venv ]; then
  base="${PYTHON:-python3}"
  [ -n "${PYTHON:-}" ] || python3 -c '' 2>/dev/null || base=python # Windows has no python3
  "$base" -c "$is_new_enough" ||
    fail "the trainer and the tests need Python 3.10 or later; set PYTHON to such an interpreter"
  "$base" -m venv .venv
fi
python="$PWD/.venv/bin/python"
[ ! -d .venv/Scripts ] || python="$PWD/.venv/Scripts/python.exe"
"$python" -c "import os, sys, pip; assert os.path.samefile(sys.prefix, '.venv'); $is_new_enough" 2>/dev/null ||
  fail "$PWD/.venv is broken, or its Python is gone or older than 3.10; remove it and run this again"
PATH="$(dirname "$python"):$PATH" # for the tools that torch looks for, such as ninja
# Python compiles the few modules that it imports, where pip would compile them all.
pip=("$python" -m pip install --quiet --no-compile)
unset PYTHONDONTWRITEBYTECODE

# Installs the package, with torch pinned, and whatever else is named.
install() {
  echo "Installing into .venv" >&2
  "${pip[@]}" torch==2.13.0
  "${pip[@]}" gsplat==1.5.3 --editable '.[train]' "$@"
}
