"""Marks in, a detector out."""
