"""The search for the best fit: sweeps, moves, and the choice of effects."""
