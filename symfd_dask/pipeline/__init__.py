"""Planning, scheduling and resuming the work on a whole image."""
