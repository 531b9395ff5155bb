"""The compiled loops that scan a hull's points, and mix them."""
