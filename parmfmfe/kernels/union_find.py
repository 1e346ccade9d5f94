"""Connected components of a graph, by union-find."""

import numpy as np

from parmfmfe.kernels.cache import kernel


@kernel("void(i8[:, ::1], i8[::1])")
def join_kernel(pairs: np.ndarray, root: np.ndarray) -> None:
    """Set root[item] to the lowest item of its connected component, by Rem's union-find with path splicing.

    pairs: (edges, 2). root: (items,), on entry each item's own number.
    """
    for pair in range(pairs.shape[0]):
        a, b = pairs[pair, 0], pairs[pair, 1]
        while root[a] != root[b]:
            if root[a] < root[b]:
                a, b = b, a
            above = root[a]
            root[a] = root[b]
            if above == a:
                break
            a = above
    for item in range(root.size):
        root[item] = root[root[item]]


def connected_components(count: int, pairs: np.ndarray) -> tuple[np.ndarray, int]:
    """Label `count` items by the component that (n, 2) `pairs` put them in. Return the labels and their number."""
    root = np.arange(count, dtype=np.int64)
    join_kernel(np.ascontiguousarray(pairs, np.int64), root)
    is_root = root == np.arange(count)
    return (np.cumsum(is_root) - 1)[root], int(is_root.sum())
