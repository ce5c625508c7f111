"""`splat-ssim run` and `install()`. docs/swap-internals.md explains how they work."""
