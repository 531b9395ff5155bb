"""Text: its encoding, lines, cells and dialect."""
