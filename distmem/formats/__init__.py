"""Users' files and arrays."""
