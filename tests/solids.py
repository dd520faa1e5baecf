"""Volumes of clean solids. Places are (z, y, x) in x pixels, and each voxel holds the mean over its box."""

import numpy as np

SIDE, HEIGHT = 60, 100
MIDDLE = np.array([28.3, 30.2, 29.6])
_FINE = 3  # samples along an x pixel


def unit(*vector):
    return np.array(vector) / np.linalg.norm(vector)


def rendered(depth, z_step=1, side=SIDE):
    """`depth` says how far inside the solid some offsets from the middle lie."""
    counts = side // z_step, side, side
    along = [
        ((np.arange(_FINE * count * step) + 0.5) / _FINE - step / 2 - middle).astype("f4")
        for count, step, middle in zip(counts, (z_step, 1, 1), MIDDLE, strict=True)
    ]
    fine = np.clip(depth(*np.ix_(*along)) * _FINE + 0.5, 0, 1).astype("f4")
    fine = np.broadcast_to(fine, tuple(map(len, along)))
    return HEIGHT * fine.reshape(counts[0], -1, side, _FINE, side, _FINE).mean((1, 3, 5))


def rod(width, direction, half_length=np.inf, start=None, centre=(0, 0, 0)):
    """With round ends."""
    direction = np.float32(direction)

    def depth(*offsets):
        z, y, x = (offset - at for offset, at in zip(offsets, centre, strict=True))
        along = z * direction[0] + y * direction[1] + x * direction[2]
        beyond = along - along.clip(-half_length if start is None else start, half_length)
        return width / 2 - np.sqrt(np.maximum(z**2 + y**2 + x**2 - along**2, 0) + beyond**2)

    return depth


def ring(width, radius, axis):
    def depth(z, y, x):
        along = z * axis[0] + y * axis[1] + x * axis[2]
        return width / 2 - np.hypot(np.sqrt(np.maximum(z**2 + y**2 + x**2 - along**2, 0)) - radius, along)

    return depth


def ball(width, centre=(0, 0, 0), stretch=(1, 1, 1)):
    def depth(*offsets):
        terms = (((offset - at) / by) ** 2 for offset, at, by in zip(offsets, centre, stretch, strict=True))
        return width / 2 - np.sqrt(sum(terms))

    return depth


def shell(width, radius):
    return lambda z, y, x: width / 2 - np.abs(np.sqrt(z**2 + y**2 + x**2) - radius)


def slab(width, normal):
    return lambda z, y, x: width / 2 - np.abs(z * normal[0] + y * normal[1] + x * normal[2])


def union(*solids):
    return lambda *offsets: np.maximum.reduce(np.broadcast_arrays(*(solid(*offsets) for solid in solids)))


def degrees_between(table, direction):
    """Of each row's orientation and elevation, by the manual's formula."""
    around, up = (np.asarray(table[name], float) for name in ("orientation", "elevation"))
    own = np.stack([np.sin(up), np.cos(up) * np.sin(around), np.cos(up) * np.cos(around)], -1)
    return np.degrees(np.arccos(np.abs((own * direction).sum(-1)).clip(0, 1)))
