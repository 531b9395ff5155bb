"""Power grids: case files, outage lists and shift keys, and the DC model that follows from them."""
