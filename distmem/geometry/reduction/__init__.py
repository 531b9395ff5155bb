"""Removing redundant rows. `sift` drops those that stay clear of P, and `settle` decides among the rest."""
