"""Reading text files: their encoding, lines and cells, and the delimiter and header of a table."""
