"""Paths and URLs, retries, atomic writes and locks."""
