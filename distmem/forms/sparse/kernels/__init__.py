"""The compiled scan of sparse rows."""
