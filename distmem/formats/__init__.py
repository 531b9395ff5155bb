"""Reading and writing the files and arrays that users bring: polytopes, tables of points, and results."""
