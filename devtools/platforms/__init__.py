"""Pythons of other platforms that run on Debian for x86-64, from its packages and PyPI's alone."""
