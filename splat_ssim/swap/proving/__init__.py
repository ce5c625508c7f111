"""Takes the calls of a trainer's SSIM, and runs our kernel for those that are proven equal to ours.

`router` has each call's way. `watching` proves an SSIM that is written in Python, and `probing` one
that is native. `audit` checks the result now and then.
"""
