"""The filaments of a volume."""
