"""Paths go in, and captures, recordings and results come out; and the reverse.

Start at ``capture.py`` and ``results.py``. They see .npz and .mat files alike, through
``reading.py`` and ``writing.py``.
"""
