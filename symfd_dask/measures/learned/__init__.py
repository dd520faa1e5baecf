"""What `fit` learns, and how it rescores the method's candidates. Only `model` may be imported without numba."""
