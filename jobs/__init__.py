"""Runnable jobs. Start them from the top of the checkout: `python -m jobs.benchmark.speed`."""
