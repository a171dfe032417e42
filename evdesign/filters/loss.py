"""The chance that each link loses a message, from whatever form the user has it in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from evdesign._base.checks import as_real
from evdesign._base.labels import by_label
from evdesign._base.types import Array, Sparse


def loss_on(pattern: Sparse, loss: Any, labels: Sequence[str] | None = None) -> Array:
    """Return the checked chance of loss for each entry of `pattern`, in CSR order.

    `loss` is one chance for all links, or a dense, sparse or pandas N × N matrix with a row for
    each receiver. A node's own value crosses no link, so the diagonal gets 0. A pair of nodes
    that is no link may have NaN. None means no loss.
    """
    if loss is None:
        return np.zeros(pattern.nnz)
    receivers, senders = pattern.tocoo(copy=False).coords
    if not sparse.issparse(loss) and np.ndim(loss) == 0:
        chance = as_real(loss[()] if isinstance(loss, np.ndarray) else loss, "loss")
        if not 0 <= chance <= 1:
            raise ValueError(f"{_rule(chance)}, got {loss}{_percent_hint(chance)}")
        return np.where(receivers == senders, 0.0, chance)

    def link(receiver: int, sender: int) -> str:
        names = (labels[sender], labels[receiver]) if labels else (sender, receiver)
        return "the link {} → {}".format(*names)

    matrix = _as_matrix(loss, pattern.shape[0], labels)
    rows, columns, values = sparse.find(matrix)
    wrong = np.flatnonzero((rows != columns) & ((values < 0) | (values > 1)))
    if wrong.size:
        at, hint = wrong[0], _percent_hint(values[wrong])
        raise ValueError(
            f"{_rule(values[at])}, but {link(rows[at], columns[at])} has {values[at]:g}{hint}"
        )
    if not pattern.nnz:
        return np.zeros(0)
    chances = np.where(receivers == senders, 0.0, matrix[receivers, senders])
    if np.isnan(chances).any():
        at = np.isnan(chances).argmax()
        raise ValueError(f"loss is missing (NaN) for {link(receivers[at], senders[at])}")
    return chances


def _as_matrix(loss: Any, nodes: int, labels: Sequence[str] | None) -> Sparse:
    if not sparse.issparse(loss):
        loss = np.ma.asarray(by_label(loss, labels, "loss", square=True))
    if loss.dtype.kind not in "biuf":
        raise TypeError(f"loss must hold real numbers, got dtype {loss.dtype}")
    if loss.shape != (nodes, nodes):
        raise ValueError(
            f"loss must be one number or a {nodes} × {nodes} matrix with a row for each receiver, "
            f"got shape {loss.shape}"
        )
    loss = loss.astype(float)
    return sparse.csr_array(loss if sparse.issparse(loss) else loss.filled(np.nan))


def _rule(wrong: float) -> str:
    return (
        "loss must not be negative" if wrong < 0 else "loss is a probability and must be at most 1"
    )


def _percent_hint(wrong: Array | float) -> str:
    if np.all((wrong > 1) & (wrong <= 100)):
        return "; if loss is given as a percentage, divide it by 100"
    return ""
