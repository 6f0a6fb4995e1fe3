"""Tests against noise, the active set, and what is wrong with a capture."""
