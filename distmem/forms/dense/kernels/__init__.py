"""The dense form's compiled loops: the certified scan, the bounds that skip rows, and the float64 recheck."""
