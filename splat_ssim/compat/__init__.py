"""Other libraries' SSIM, with their signatures and numbers, on our kernels."""
