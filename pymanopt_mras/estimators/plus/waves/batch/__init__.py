"""Clusters of any width, off the grid, for all devices in one batch. Start at ``rounds.py``."""
