"""Lets a trainer's L1 and its SSIM share one pass of the kernel. Start at `shared_pass`.

`rewriting` and `deferred` bring the trainer's L1 there. `sites` learns which calls come in pairs,
`same_pixels` checks each pair, and `passes` runs the kernel.
"""
