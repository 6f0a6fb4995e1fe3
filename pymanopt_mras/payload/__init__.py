"""A slot's grid and an estimate of its channels go in, and LLRs come out. Start at ``detect.py``.

Arrays here are ordered (subcarrier, symbol, device, row), written (B, T, K, R).
"""
