"""Regularising each pixel's local system by its singular values (Sastry 2011, section 2.4.4)."""

from typing import NamedTuple

import numpy as np

_BATCH = 16_384  # systems at a time


class Filter(NamedTuple):
    alpha: float  # Tikhonov's, equation (2.18)
    rank: int | None  # singular values kept, equation (2.17)


def filtered_row(
    entries: dict[tuple[int, int], np.ndarray], size: int, filtered: Filter
) -> np.ndarray:
    """(unknown, z, y, x): the first row of the inverse of the matrices with these entries."""
    maps = np.array(np.broadcast_arrays(*entries.values()), float)
    # A blur has few distinct systems if it changes along one axis only.
    flat = np.ascontiguousarray(maps.reshape(len(maps), -1).T)
    keys = flat.view(f"V{flat[0].nbytes}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    rows = []
    for start in range(0, len(first), _BATCH):
        values = flat[first[start : start + _BATCH]]
        matrices = np.zeros((len(values), size, size))
        matrices[:, *zip(*entries, strict=True)] = values
        left, singular, right = np.linalg.svd(matrices)
        gains = singular / (singular**2 + filtered.alpha**2)
        gains[:, filtered.rank or size :] = 0
        rows.append(np.einsum("pk,pjk->pj", right[:, :, 0] * gains, left))
    return np.concatenate(rows)[which].T.reshape(size, *maps.shape[1:])
