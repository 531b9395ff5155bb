"""A file for each instruction set that the scan can use. `choice` lists them."""
