"""Connected sets whose members lie in many bands, with their sums.

Two members that hold the same key belong together, and each key is held twice. So a set is closed as soon
as it holds no key only once. The others go up the tree of bands, each as one member.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class Members(NamedTuple):
    sums: np.ndarray  # a row each, to be added
    least: np.ndarray  # and a row of which the minimum counts
    keys: np.ndarray  # rows of (member, key)

    @classmethod
    def joined(cls, parts: "list[Members]") -> "Members":
        starts = np.cumsum([0, *(len(part.sums) for part in parts)])
        shifted = [
            part._replace(keys=part.keys + np.array([at, 0])) for part, at in zip(parts, starts, strict=False)
        ]
        return cls(*(np.concatenate(columns) for columns in zip(*shifted, strict=True)))


def connect(members: Members, together: np.ndarray | None = None) -> tuple[np.ndarray, Members, Members]:
    """(each member's set, the closed sets, the open sets). Sets count from 0, the closed ones first.

    `together` has rows of two members that are known to belong together.
    """
    count, keys = len(members.sums), members.keys[np.argsort(members.keys[:, 1], kind="stable")]
    met = np.flatnonzero(keys[1:, 1] == keys[:-1, 1])
    pairs = np.column_stack([keys[met, 0], keys[met + 1, 0]])
    pairs = pairs if together is None else np.concatenate([pairs, together])
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), (count, count))
    total, sets = connected_components(graph, directed=False)  # numbered by their first members

    loose = np.delete(keys, np.append(met, met + 1), 0)
    is_open = np.bincount(sets[loose[:, 0]], minlength=total) > 0
    closed = total - int(is_open.sum())
    sets = np.where(is_open, closed + np.cumsum(is_open), np.cumsum(~is_open))[sets] - 1
    sums, least = np.empty((total, members.sums.shape[1])), np.empty((total, members.least.shape[1]), np.int64)
    for column, values in enumerate(members.sums.T):
        sums[:, column] = np.bincount(sets, values, total)
    for column, values in enumerate(members.least.T):
        least[:, column] = np.iinfo(np.int64).max
        np.minimum.at(least[:, column], sets, values)
    loose[:, 0] = sets[loose[:, 0]] - closed
    return sets, Members(sums[:closed], least[:closed], loose[:0]), Members(sums[closed:], least[closed:], loose)
