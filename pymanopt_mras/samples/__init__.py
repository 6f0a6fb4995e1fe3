"""A radio's time samples go in, and each burst's grid of subcarriers comes out.

Start at ``ofdm.py`` for the symbols, and at ``bursts.py`` for the search.
"""
