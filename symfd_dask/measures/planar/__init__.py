"""The measures in two dimensions."""
