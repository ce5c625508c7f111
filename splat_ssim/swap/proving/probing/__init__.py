"""fused-ssim and its forks. Their native code cannot be watched, so it is probed instead."""
