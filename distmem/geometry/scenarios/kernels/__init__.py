"""The compiled loop that solves many LPs which differ only in their sides."""
