"""Which devices are active, and whether a result agrees with the data.

A solver's ``Solution`` goes in, and a ``Result`` with its warnings comes out. Start at
``conclusion.py``, and then ``check.py``.
"""
