"""The Pymanopt plugin. It knows nothing of radios. Start at ``manifold.py``.

A Pymanopt problem goes in; the quotient geometry, preconditioners and checks of derivatives come
out.
"""
