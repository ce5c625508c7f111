"""Writes a run's splats.ply from its latest checkpoint. Training may go on meanwhile."""

import argparse
from pathlib import Path

from . import results
from .gaussians import to_ply

LONGEST_SAVE_SECONDS = 600  # A newer draft may be that of a trainer that is still running.


def main(flags: argparse.Namespace) -> int:
    run: Path = flags.run
    folder = run.parent if run.name == results.CHECKPOINT else run
    saved = results.load_checkpoint(folder)
    results.remove_drafts(folder, unchanged_for=LONGEST_SAVE_SECONDS)
    path = results.save_splats(folder, to_ply(saved["gaussians"]))
    print(
        f"Wrote {path}: {len(saved['gaussians']['means']):,} Gaussians, from step {saved['step']}."
    )
    return 0
