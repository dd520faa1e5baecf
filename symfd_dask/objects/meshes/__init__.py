"""Meshes: the areas that the curves enclose."""
