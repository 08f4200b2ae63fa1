"""Actors' labels. Two labels are the same if their text is, whatever their type in a table."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, listing
from remgof_r.files.columns import ERROR_CELL, matches, refuse_error_cells, refuse_missing, reject

# Exactly the texts that an integer prints as: not "007", "+7" or "-0".
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,38}")
_ROUND_NUMBER = re.compile(r"[1-9](?:\.[0-9]{1,3})?e\+(?:0[5-9]|1[0-4])")


def label_text(label: object) -> str:
    """Return the text by which a label is matched: 7, 7.0 and " 7" give "7"; "007" stays."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label.strip().strip("\u200b\ufeff"))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, bytes):
        return label_text(label.decode("utf-8", "backslashreplace"))
    return str(label)


def label_order(text: str) -> tuple[int, int, str]:
    """Sort key: integers by value, then the rest by text, so that no order depends on a type."""
    return (0, int(text), "") if _INTEGER.fullmatch(text) else (1, 0, text)


def label_index(texts: Sequence[str], integers: bool) -> pd.Index:
    """Make an index of labels; of integers, if asked for and nothing is lost by it."""
    if integers and all(_INTEGER.fullmatch(text) for text in texts):
        numbers = [int(text) for text in texts]
        if all(-(2**63) <= number < 2**63 for number in numbers):
            return pd.Index(numbers, dtype=np.int64)
    return pd.Index(list(texts), dtype=str)


def as_series(values: Any, name: str | None = None) -> pd.Series:
    """Make a series of a value or a collection, without turning large integers into floats."""
    if isinstance(values, pd.Series):
        return values.rename(name)
    if isinstance(values, np.ndarray):
        return pd.Series(values.ravel(), name=name)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values, name=name)
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    return pd.Series(list(values), dtype=object, name=name)


def factorize_labels(labels: Any) -> tuple[Ints, list[str]]:
    """Return each label's position (-1 if missing or blank) among the distinct label texts."""
    codes, distinct = pd.factorize(as_series(labels))
    texts = np.array([label_text(label) or None for label in distinct.tolist()], dtype=object)
    merged, kept = pd.factorize(texts)
    return np.append(merged, -1).astype(np.int32)[codes], kept.tolist()


def label_codes(labels: Any, known: Iterable[object]) -> Ints:
    """Return the position of each label among the distinct `known` ones, -1 if it is not there."""
    codes, texts = factorize_labels(labels)
    positions = {label_text(label): i for i, label in enumerate(known)}
    return np.array([positions.get(text, -1) for text in texts] + [-1], dtype=np.int32)[codes]


def checked_labels(column: pd.Series) -> tuple[Ints, list[str]]:
    """Like `factorize_labels`, but refuse labels that are missing or may have been rounded."""
    if pd.api.types.is_float_dtype(column):
        exact = 2.0 ** (24 if column.dtype.itemsize == 4 else 53)
        rounded = np.abs(column.to_numpy(dtype=float, na_value=np.nan)) >= exact
        remedy = "Different ids may have become one: load the column as text or integers."
        reject(column, rounded, "an id too long for floating point, {},", remedy)
    try:
        codes, texts = factorize_labels(column)
    except TypeError:
        nested = ~column.map(pd.api.types.is_scalar).to_numpy(dtype=bool)
        reject(column, nested, "several labels, {},", "Give each its own row.")
        raise
    if any(map(ERROR_CELL.fullmatch, texts)):
        refuse_error_cells(column)
    refuse_missing(column, codes < 0)
    return codes, texts


def is_numbered(column: pd.Series) -> bool:
    """Say whether a column holds its labels as numbers."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    kinds = ("integer", "floating", "mixed-integer-float", "decimal")
    return pd.api.types.infer_dtype(values) in kinds


def actor_index(actors: Any) -> pd.Index:
    """Check a user's list of actors. Its order is kept, if it has one."""
    if isinstance(actors, str | bytes | pd.DataFrame) or not isinstance(actors, Iterable):
        raise DataError("actors= takes a list of labels, such as one column of a table of actors.")
    column = as_series(actors, "actors=")
    codes, texts = checked_labels(column)
    if len(texts) < len(codes):
        twice = [texts[code] for code in np.flatnonzero(np.bincount(codes) > 1)]
        raise DataError(f"actors= lists {listing(twice)} more than once. List each actor once.")
    if isinstance(actors, set | frozenset):
        texts.sort(key=label_order)
    return label_index(texts, is_numbered(column))


def _written_out(texts: list[str]) -> list[str]:
    """Undo R's way of writing round ids, 1e+05 for 100000, in a column of integers."""
    short = [text for text in texts if not _INTEGER.fullmatch(text)]
    if not all(map(_ROUND_NUMBER.fullmatch, short)):
        return texts
    if sum("." in text for text in short) > len(texts) / 2:  # more likely rounded than round
        return texts
    return [label_text(float(text)) if "e" in text else text for text in texts]


def labels_from_text(text: pd.Series) -> pd.Series:
    """Convert a file's column of labels: to integers if that changes no label, else to text."""
    codes, texts = factorize_labels(text)
    if any("e+" in label for label in texts):
        merged, texts = factorize_labels(_written_out(texts))
        codes = np.append(merged, -1)[codes]
    distinct = pd.Series(texts, dtype=str)
    rounded = np.append(matches(distinct, r"[0-9][.,][0-9]+[eE]\+[1-9][0-9]"), False)[codes]
    remedy = "Different ids may have become one: export the column as text."
    reject(text, rounded, "an id that a spreadsheet has rounded, {},", remedy)
    if matches(distinct, r"(?:0|-?[1-9][0-9]{0,14})[.,]0").all():
        # Integers that went through a float column; the other column may have them as 7, not 7.0.
        texts = [label[:-2] for label in texts]
    complete = bool((codes >= 0).all())
    index = label_index(texts, integers=complete)
    return pd.Series(pd.Categorical.from_codes(codes, index), index=text.index)
