# Sourced by demo.sh and test.sh: makes and enters .venv, with torch pinned and the package in it.
# Arguments are further things for pip to install.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"
echo "Installing into .venv" >&2
pip install --quiet torch==2.13.0
pip install --quiet gsplat==1.5.3 --editable '.[train]' "$@"
