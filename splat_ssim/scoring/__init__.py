"""What `splat-ssim compare` does: it finds pairs of images and their masks, and scores them."""
