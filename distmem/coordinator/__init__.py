"""Sending blocks of queries through the parts of a form, and spreading a solver's work over the workers."""
