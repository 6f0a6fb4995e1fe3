"""The check of an answer, and the simpler models to fall back on. Start at ``answers.py``."""
