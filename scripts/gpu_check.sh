#!/usr/bin/env bash
# usage: gpu_check.sh [PEER...] [--steps STEP...] [--out DIR] [--wheels DIR]
# Tests and times the kernels on this machine's GPU, and writes one report. `--help` says more.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
python="${PYTHON:-python3}"
[ -n "${PYTHON:-}" ] || python3 -c '' 2>/dev/null || python=python # Windows has no python3
exec "$python" "$root/scripts/gpu_check.py" "$@"
