"""mras-plus: a search for clusters and rays, refitted jointly and tested against the noise.

A ``Question`` goes in, and a ``Result`` with error bars comes out. Start at ``pipeline.py``.
"""
