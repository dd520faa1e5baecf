"""The tuned engine for volumes."""
