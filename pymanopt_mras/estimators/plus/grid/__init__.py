"""Terms on the grid: rank-one clusters, found for all devices at once; and single cells."""
