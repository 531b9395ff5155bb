"""Random walks on few rows, which keep every row's slack."""
