"""What a capture is, and the format of a slot. Start at ``system.py``.

The caller's description goes in. Out come a checked ``System``, and the ``Operator`` that maps
channels to what is received.
"""
