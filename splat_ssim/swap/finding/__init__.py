"""Finds the functions of a trainer that compute SSIM or L1, and hooks them."""
