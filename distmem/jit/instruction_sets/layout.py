"""The sizes that the scan of codes has on every instruction set."""

TILE = 32  # rows that are scanned together
TERMS = 5  # float32 values with which a query's record begins, before its codes
