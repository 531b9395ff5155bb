"""What `Index.run` can do: the commands that take a store."""
