"""Applies the models that version 0.2 fitted, which choose among the method's candidates. Nothing trains them."""
