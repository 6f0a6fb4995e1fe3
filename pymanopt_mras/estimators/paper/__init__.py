"""The paper's lifted cost, its start, and RG-MRAS and RC-MRAS. Start at ``solvers.py``.

An operator and a normalised signal go in, and each device's low-rank matrix comes out.
"""
