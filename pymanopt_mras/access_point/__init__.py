"""A slot's grid goes in, and verified packets come out. Start at ``point.py``.

Arrays here are ordered as in ``payload/``: (subcarrier, symbol, device, row), written (B, T, K, R).
"""
