"""Watches one real call of a trainer's function, and makes a program that can stand in for it.

`watching_router` decides when to watch. `watched_route` does it, in these steps:

1. `python_code` and `recording` note the lines of Python and the operators that the call runs.
2. `guards` finds all that those lines can read from outside, and guards it.
3. `formula` proves that some of the operators are SSIM, and `substitution` puts our kernel there.
4. `program` replays the operators that are left.
"""
