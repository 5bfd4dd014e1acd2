"""Notice labels that were not meant as such: numbers read as text, misspellings, missing values."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from detkit_cy._input import Array
from detkit_cy._warn import warn

from ._labels import positions, text

# As people write numbers: with separators, a sign or brackets, a currency or a percentage.
_NUMBER = re.compile(
    r"['(]?[-+−–]?[$€£¥]?\s?[-+−–]?(\d[\d.,'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥]?[-)]?"
)
# Among a few labels, one such as "007" or "3+" shows that the others are codes or classes.
_CODE, _FEW = re.compile(r"0\d+|\d\+"), 10
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?)([ T]\d\d?:.*)?")
_MISSING = {
    *("", ".", "?", "-", "--", "–", "—", "NA", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaT", "\\N"),
    *("NaN", "nan", "NULL", "null", "#N/A", "#VALUE!", "#DIV/0!", "#NULL!", "#REF!", "#NUM!"),
}
_TO_DECLARE = "make the column categorical"


def why_labels(column: pd.Series) -> str:
    """Say why a column does not hold numbers, and what to do. Return "" if it does."""
    if column.dtype.kind in "biuf":
        return ""
    if column.dtype.kind == "c":
        return f"The column {column.name!r} is complex. Pass its real part."
    if holds_times(column):
        return (
            f"The column {column.name!r} holds times, which have no unit as a predictor. Convert "
            "it to a number, such as days since the start."
        )
    labels = _distinct(column)
    is_number = _are_numbers(labels)
    odd = labels[~is_number]
    if not len(odd):
        odd = labels[pd.to_numeric(labels.astype(str), errors="coerce").isna()]
    return (
        f"The column {column.name!r} holds text such as {_listed(odd if len(odd) else labels)}. "
        "If it holds numbers, read its file with the right na_values, decimal and thousands, or "
        "clean it and convert it with pandas.to_numeric."
    )


def holds_times(column: pd.Series) -> bool:
    """Whether a column holds dates or durations, as such or mostly as text."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "mMO"
    labels = column.dtype.categories
    if labels.inferred_type in ("period", "time", "date", "datetime64", "timedelta64"):
        return True
    sample = _sample(labels)
    return 2 * sum(bool(_DATE.fullmatch(str(label))) for label in sample) > len(sample)


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column of labels holds mostly numbers, and would give another model as such."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or len(column.dtype.categories) < 3:
        return False
    labels = column.dtype.categories
    if len(sample := _sample(labels)) < len(labels):
        return bool(_are_numbers(sample).mean() > 0.5)
    if (is_number := _are_numbers(labels)).sum() < 2:
        return False
    if (len(labels) <= _FEW or is_number.all()) and any(map(_CODE.fullmatch, map(str, labels))):
        return False
    return bool(max(is_number.mean(), is_number[column.array.codes].mean()) > 0.5)


def holds_fractions(levels: pd.Index) -> bool:
    """Whether most levels are numbers that are not whole, as measurements are."""
    sample = [text(level) for level in _sample(levels)]
    is_fraction = [bool(re.search(r"[.,]\d", level)) for level in sample]
    return bool((_are_numbers(sample) & is_fraction).mean() > 0.5)


def check_predictor(column: pd.Series) -> bool:
    """Warn, and return True, if a predictor is taken for categories but looks like a quantity."""
    if doubtful := holds_times(column) or holds_numbers(column):
        warn(
            f"{column.name!r} is taken for {column.nunique()} categories. {why_labels(column)} If "
            f"categories are meant, write factor({column.name}) or {_TO_DECLARE}.",
            UserWarning,
        )
    return doubtful


def check_labels(column: pd.Series, *, is_group: bool, in_factor: bool) -> None:
    """Warn of labels that look alike or look missing. factor() vouches for case and for "NA"."""
    name = column.name
    if is_group and column.dtype.kind == "f" and abs(column.to_numpy()).max() > 2.0**53:
        warn(
            f"The column {name!r} holds identifiers as floats, which are too long for them, so "
            "that some may have merged. Read it as text or as nullable integers.",
            UserWarning,
        )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    labels = column.dtype.categories.tolist()
    keys = _keys(labels, any_case=not in_factor)
    either = f"write factor({name}) or {_TO_DECLARE}"
    if len(set(keys)) < len(keys):
        alike = defaultdict(list)
        for key, label in zip(keys, labels, strict=True):
            alike[key].append(label)
        sets = [" and ".join(map(repr, same[:3])) for same in alike.values() if len(same) > 1]
        only_case = len(set(_keys(labels, any_case=False))) == len(keys)
        warn(
            f"The column {name!r} has labels that differ only in type, case, spaces or zeros, and "
            f"that count as different levels: {'; '.join(sets[:3])}"
            f"{f'; and {len(sets) - 3:,} more' * (len(sets) > 3)}. Spell each in one way, as with "
            f".astype(str).str.strip(). If they do differ, {either if only_case else _TO_DECLARE}.",
            UserWarning,
        )
    # "None" is a common treatment, and "-" a common level beside "+".
    markers = (_MISSING | {"None"} if is_group else _MISSING) - ({"-"} if "+" in keys else set())
    found = [label for label in labels if isinstance(label, str) and label.strip() in markers]
    if found and not in_factor:
        warn(
            f"The column {name!r} has the label {_listed(found)} in {column.isin(found).sum():,} "
            "rows, which is taken for a level like any other. If it marks missing values, replace "
            f"it by None, or name it when you read the file. If it is a label, {either}.",
            UserWarning,
        )


def check_new_labels(column: pd.Series, known: pd.Index) -> None:
    """Warn of labels in new rows that match `known` ones but for their spelling."""
    has_zone = {hasattr(dtype, "tz") for dtype in (column.dtype, known.dtype) if dtype.kind == "M"}
    if len(has_zone) > 1:
        warn(
            f"The column {column.name!r} has a time zone in only one of the fit and the new rows, "
            "so its times are taken for new levels. Make them agree with .dt.tz_localize.",
            UserWarning,
        )
    if column.dtype.kind != "O" and known.dtype.kind != "O":
        return
    labels = _distinct(column)
    if hint := near_miss(known, labels[positions(known, labels) < 0]):
        warn(
            f"The column {column.name!r} has labels that are taken for new levels. {hint} If they "
            f"are new, {_TO_DECLARE}.",
            UserWarning,
        )


def near_miss(known: pd.Index, new: pd.Index) -> str:
    """Name the `new` labels that are `known` but for their spelling. Return "" if none is."""
    if not len(new):
        return ""
    labels, wanted = known.tolist(), new.tolist()
    by_key = dict(zip(_keys(labels), labels, strict=True))
    pairs = [
        f"{by_key[key]!r} for {label!r}"
        for key, label in zip(_keys(wanted), wanted, strict=True)
        if key in by_key
    ]
    return f"Spell them as in the fit: {', '.join(pairs[:3])}." if pairs else ""


def _keys(labels: list[Any], *, any_case: bool = True) -> list[str]:
    """Spell labels without what files change by accident. One long string is quicker than many."""
    texts = labels if set(map(type, labels)) == {str} else list(map(text, labels))
    if (joined := "\0".join(texts)).count("\0") >= len(texts):
        return texts
    joined = unicodedata.normalize("NFKC", f"\0{joined.casefold() if any_case else joined}\0")
    # A space between digits stays, since "1 12" and "11 2" are different pairs.
    joined = re.sub(r" (?<=\d ) *(?=\d)", "\x01", joined)
    joined = "".join(joined.split()).replace("\u200b", "").replace("\ufeff", "")
    joined = re.sub(r"\x000+(?=\d+(?:\.0+)?\x00)", "\0", joined)
    return re.sub(r"\.(?<=\d\.)0+\x00", "\0", joined).split("\0")[1:-1]


def _are_numbers(labels: Iterable[Any]) -> Array:
    return np.array([bool(_NUMBER.fullmatch(str(label).strip())) for label in labels], bool)


def _distinct(column: pd.Series) -> pd.Index:
    return pd.Categorical(column).remove_unused_categories().categories


def _sample(labels: pd.Index) -> pd.Index:
    return labels[:: 1 + len(labels) // 200]


def _listed(labels: Any) -> str:
    return ", ".join(map(repr, pd.Index(labels[:3]).tolist()))
