"""What `splat-ssim score` does: it finds pairs of images and their masks, and scores them."""
