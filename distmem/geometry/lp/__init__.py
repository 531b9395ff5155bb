"""Linear programs with proofs, and the working sets that they share with projection."""
