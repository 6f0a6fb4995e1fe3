"""What the tests and the benchmarks share: ways to draw cases, and to judge what comes of them.

Nothing is imported here, since the scoreboard's workers choose their own copy of the package.
"""
