"""A ``Scenario`` and a generator go in, and a ``Trial`` comes out. Start at ``trial.py``.

``settings.py`` names the usual scenarios, and ``metrics.py`` scores an answer against a trial.
"""
