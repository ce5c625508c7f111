"""Says what the swap has done, contains its errors, and measures its speed-up."""
