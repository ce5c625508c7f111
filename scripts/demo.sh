#!/usr/bin/env bash
# Sets up .venv and trains the demo scene, timing the fused loss against the convolutions.
# Arguments go to scripts/train.py.
flags=("$@")
set --
source "$(dirname "$0")/environment.sh"
exec python scripts/train.py --ssim fused --compare conv ${flags[@]+"${flags[@]}"}
