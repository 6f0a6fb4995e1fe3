"""5G NR's shared channel: bytes go in and coded bits come out, and LLRs go back to bytes.

It knows nothing of radios. Start at ``transport.py``.
"""
