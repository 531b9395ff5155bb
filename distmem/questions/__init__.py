"""What can be asked of a whole polytope, in any form: each question's settings, its table, and its command."""
