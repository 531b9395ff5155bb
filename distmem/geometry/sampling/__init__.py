"""Uniform points of P, and its volume: rounding, walks, and the diagnostics that judge them."""
