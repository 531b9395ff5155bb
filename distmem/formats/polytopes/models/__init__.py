"""Readers of optimisation and metabolic models: MPS, LP, SBML and COBRA's JSON."""
