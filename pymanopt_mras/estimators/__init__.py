"""A system and its received pilots go in, and a ``Result`` comes out.

Start at ``estimation.py``, and then ``methods.py``, whose table leads to ``paper/``, ``plus/`` and
``baselines/``.
"""
