"""The ways in which a polytope can be held, a folder for each. `form.py` is all that the rest sees of one."""
