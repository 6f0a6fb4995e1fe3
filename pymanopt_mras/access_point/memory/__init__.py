"""What is remembered of each device. Results go in, and estimates that need no search come out.

Start at ``memory.py``. ``device.py`` learns from one waking, and ``recall.py`` solves a slot.
"""
