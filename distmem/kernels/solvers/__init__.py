"""Small dense solvers, for a working set of rows. `geometry` drives them, and checks what they find."""
