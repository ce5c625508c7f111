"""The 3D Gaussian splatting trainer behind `splat-ssim train`."""
