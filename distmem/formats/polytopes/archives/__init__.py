"""Readers of files that hold A and b as named arrays: .npz, Zarr, MATLAB and PolyRound's."""
