"""The fast engine: a low-rank bank, a vectorised FFT and compiled measures."""
