"""A family: many small polytopes over the same coordinates, each with a key, packed many to a part.

- `source.py` reads the rows with their keys, and `build.py` sorts them into a store.
- `form.py` sends each query to its member's rows, and `member.py` is one member as a polytope of its own.
- `filtering.py` decides many points in float32 first.
- `members.py` puts a question about a whole polytope to every member, and `small.py` takes the small ones together.
- `routing.py` matches queries' keys, and `commands.py` writes tables that begin with the keys.
"""
