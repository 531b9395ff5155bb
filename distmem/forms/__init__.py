"""The ways to hold a polytope. Each has a folder with all that is particular to it.

Every such folder has the same three ways in. `build.py` writes a store. `form.py` loads its parts and searches them,
in any process. `polytope.py` is the user's side, which answers for the polytope as a whole. A family has
`members.py` instead, since it is many polytopes.

The files beside this one are what the forms have in common, and `registry.py` lists them.
"""
