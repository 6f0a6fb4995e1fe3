"""The methods that the paper compares with, and newer ones. ``omp.py`` is the simplest.

An operator and a normalised signal go in, and a ``Solution`` comes out.
"""
