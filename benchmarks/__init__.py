"""Accuracy, speed and memory, each beside its peers. Run them with `python -m benchmarks.NAME`."""
