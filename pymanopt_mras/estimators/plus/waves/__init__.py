"""Terms off the grid: rays, and the batch of diffuse clusters that dense rays turn into."""
