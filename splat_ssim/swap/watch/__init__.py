"""Watches one real call of a trainer's function, and makes a program that can stand in for it.

`routing` decides when to watch, and `route.watch` does it. That uses the others in this order:

1. `python_code` and `recording` note the lines of Python and the operators that the call runs.
2. `reads` finds all that those lines can read from outside, and guards it.
3. `rehearsal` runs the lines once more without computing, to see how they depend on sizes.
4. `formula` proves that a part of the operators is SSIM, and `fusion` puts our kernel there.
5. `program` replays the operators that are left.
"""
