"""Compiles cuda/ssim.cu with NVRTC and launches it through the driver API."""
