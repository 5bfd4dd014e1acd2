"""Find levels and grouping factors by their labels."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from detkit_cy._input import Array


class ByFactor(dict[str, Any]):
    """A dictionary by grouping factor, in which "a:b" also finds "b:a"."""

    def __missing__(self, key: str) -> Any:
        for name, value in self.items():
            if sorted(name.split(":")) == sorted(str(key).split(":")):
                return value
        raise KeyError(f"{key!r} is not a grouping factor. The model has {list(self)}.")


def positions(labels: pd.Index, wanted: pd.Index) -> Array:
    """Return where each of `wanted` is in `labels`, or -1.

    Labels that differ only in type match, such as 7 and "7", for a CSV file's header is all text.
    """
    found = np.full(len(wanted), -1)
    # pandas' own matching of dates with other types depends on its version.
    if labels.nlevels == wanted.nlevels and (labels.dtype.kind == "M") == (
        wanted.dtype.kind == "M"
    ):
        found = np.array(labels.get_indexer(wanted))
    if (lost := found < 0).any() and (labels.nlevels > 1 or labels.dtype != wanted.dtype):
        by_text = {text(label): j for j, label in enumerate(labels)}
        found[lost] = [by_text.get(text(label), -1) for label in wanted[lost]]
    return found


def text(label: Any) -> str:
    """Spell a label, with a colon between the parts of a combination."""
    if isinstance(label, tuple):
        return ":".join(map(text, label))
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def r_text(label: Any) -> str:
    """Spell a level as R does in the name of a coefficient."""
    if isinstance(label, bool):
        return str(label).upper()
    return f"{label:.15g}" if isinstance(label, float) else text(label)
