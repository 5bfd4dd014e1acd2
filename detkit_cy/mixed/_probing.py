"""Probing: one solve with a block-diagonal matrix serves one member of every block at once."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from detkit_cy._input import Array


def components(links: Any) -> Array:
    """Return a label for each row of a sparse matrix, the same for rows that columns connect."""
    graph = scipy.sparse.bmat([[None, links], [links.T, None]], "csr")
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.asarray(labels[: links.shape[0]])


def colours(labels: Array) -> Array:
    """Number the members of each component from 0. Those with the same number share a probe."""
    order, result = np.argsort(labels, kind="stable"), np.empty(len(labels), np.intp)
    result[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return result
