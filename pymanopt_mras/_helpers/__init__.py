"""Plumbing that knows nothing of radios: checks of arguments, arrays, limits and progress.

The files do not depend on each other, so start at whichever a caller names.
"""
