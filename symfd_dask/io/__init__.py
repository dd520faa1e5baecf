"""Lazy readers, the result store and exports."""
