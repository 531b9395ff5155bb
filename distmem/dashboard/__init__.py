"""A job's progress, and its page on the scheduler's dashboard."""
