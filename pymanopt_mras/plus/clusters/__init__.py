"""The quick search: rank-one clusters on the grid, for all devices at once."""
