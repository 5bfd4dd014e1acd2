"""pandas labels. Rows are matched by position, so labels that say otherwise are refused."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Labels = NDArray[Any] | None


class Labelled:
    """An object of ours that remembers the labels of the pandas input that it was built from."""

    _labels: Labels = None

    @property
    def labels(self) -> Labels:
        """The labels of the rows, if they came from pandas."""
        return self._labels


class Labelling:
    """The labels that the arguments of a model have shown for one axis.

    They are `strict` once they have come from pandas itself, and not just from a `Labelled`.
    """

    labels: Labels = None
    strict = False

    def match(self, value: Any, name: str, axis: int = 0) -> None:
        """Raise if the labels along an axis of `value` contradict these."""
        if self.labels is not None:
            match_labels(self.labels, value, name, axis, strict=self.strict)

    def record(self, value: Any, name: str) -> None:
        """Match the rows of `value`, and keep their labels if they say more than these."""
        self.match(value, name)
        if self.labels is None or (is_pandas(value) and not self.strict):
            self.labels, self.strict = match_labels(None, value, name), is_pandas(value)


def is_pandas(value: object) -> bool:
    """Whether `value` is a pandas Series or DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def match_labels(
    labels: Labels, value: Any, name: str, axis: int = 0, *, strict: bool = False
) -> Labels:
    """Raise if an axis of `value` has `labels` in another order. Return the labels now known.

    Other labels altogether, such as a default index beside names, say nothing of the order. They
    are refused only in a pandas `value`, and if `strict`, as the models are.
    """
    own: Labels = None
    if is_pandas(value):
        own = np.array(value.axes[axis])
        own.setflags(write=False)
    elif isinstance(value, Labelled):
        own, strict = value.labels, False
    if labels is None or own is None or len(own) != len(labels):
        return own if labels is None else labels

    from pandas import Index

    ours, theirs = Index(labels), Index(own)
    if ours.equals(theirs):
        return labels
    shuffled = set(ours) == set(theirs)
    if not (shuffled or strict):
        return labels
    raise ValueError(
        f"The pandas labels of {name} ({theirs[:3].tolist()}, ...) differ from those that they go "
        f"with ({ours[:3].tolist()}, ...){' in their order' * shuffled}. Align them with .loc or "
        ".reindex, or call .to_numpy() if they do match by position."
    )


def square_labels(A: Any, name: str) -> Labels:
    """Return the labels of a square matrix's rows. Raise if its columns have another order."""
    labels = match_labels(None, A, name)
    return match_labels(labels, A, f"the columns of {name}", -1) if is_pandas(A) else labels
