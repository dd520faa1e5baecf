"""Figures of a result by zone: the whole image, named regions, or the cells of a grid."""
