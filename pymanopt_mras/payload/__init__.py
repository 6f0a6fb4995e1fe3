"""From a slot's grid and an estimate of its channels to bits. Start at ``detect.py``.

Arrays here are ordered (subcarrier, symbol, device, row), written (B, T, K, R).
"""
