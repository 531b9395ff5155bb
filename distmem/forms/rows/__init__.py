"""What the forms that have rows share: dense, sparse, grid, and a family's members."""
