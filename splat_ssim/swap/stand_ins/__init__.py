"""Our stand-ins for fused-ssim's modules, for when they are missing or cannot run."""
