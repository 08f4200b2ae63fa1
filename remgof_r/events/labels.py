"""Actors' labels. Two are the same if their texts look the same, whatever their types."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, cast

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, listing
from remgof_r.files.columns import ERROR_CELL, matches, refuse_error_cells, refuse_missing, reject

# Exactly the texts that an integer prints as: not "007", "+7" or "-0".
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,38}")
_ROUND_NUMBER = re.compile(r"[1-9](?:\.[0-9]{1,3})?e\+(?:0[5-9]|1[0-4])")

_MANY = 10_000  # labels, from which it pays to look for a short cut
_LONGEST_RANGE = 10_000_000  # it needs no memory until it is listed
# unicodedata's NFKC would also turn ² into 2, and its category Cf includes the joiners.
_ALIKE = str.maketrans(
    "\xa0\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000"
    "\u2010\u2011",
    " " * 15 + "--",
    # The soft hyphen, characters without width, and marks of direction.
    "\xad\u034f\u200b\u2060\u2061\u2062\u2063\u2064\ufeff"
    "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069",
)
# Joiners show only in emoji, and in the scripts whose letters join, such as Arabic and Indic ones.
_JOINING = "\u0620-\u065f\u066e-\u06ef\u06fa-\u0dff\u1000-\u109f\u1780-\u18af"
_NEVER_JOINED_TO_NEXT = "\u0622-\u0625\u0627\u0629\u062f-\u0632\u0648\u0698"
_EMOJI = "\u2190-\u2bff\ufe0f\U0001f000-\U0001faff"
_IDLE_JOINER = re.compile(
    f"(?<![{_JOINING}])[\u200c\u180e]|(?<=[{_NEVER_JOINED_TO_NEXT}])\u200c"
    f"|(?<![\u0900-\u0dff])\u200c(?![{_JOINING}\u200c])"
    f"|(?<![{_JOINING}{_EMOJI}])\u200d|(?<=[{_EMOJI}])\u200d(?![{_EMOJI}])"
)


def visible(text: str) -> str:
    """Write a text with plain spaces and hyphens, and without the characters that do not show."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _IDLE_JOINER.sub("", text.translate(_ALIKE)))


def label_key(label: object) -> str:
    """Return the text by which a user's label is matched, and under which it is kept."""
    return visible(label_text(label)).strip()


def label_text(label: object) -> str:
    """Return a label as text: 7, 7.0 and " 7" give "7"; "007" stays."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label.strip().strip("\u200b\ufeff"))
    if isinstance(label, float | np.floating | Decimal) and float(label).is_integer():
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
    if isinstance(values, range) and values[_LONGEST_RANGE:]:
        raise DataError(f"{values} has more than {_LONGEST_RANGE:,} values. Give fewer.")
    return pd.Series(list(values), dtype=object, name=name)


def factorize_labels(labels: Any) -> tuple[Ints, list[str]]:
    """Return each label's position (-1 if missing or blank) among the distinct label texts."""
    codes, distinct = pd.factorize(as_series(labels))
    texts = np.array([label_key(label) or None for label in distinct.tolist()], dtype=object)
    merged, kept = pd.factorize(texts)
    return np.append(merged, -1).astype(np.int32)[codes], kept.tolist()


def label_codes(labels: Any, known: Iterable[object]) -> Ints:
    """Return the position of each label among the distinct `known` ones, -1 if it is not there.

    A saved fit may have labels that differ only invisibly, so the exact text is tried first.
    """
    if _are_plain(labels) and _are_plain(known):  # the dyads of a table can be a million
        return np.asarray(cast(pd.Index, known).get_indexer(labels), np.int32)
    codes, distinct = pd.factorize(as_series(labels))
    exact = {label_text(label): i for i, label in enumerate(known)}
    alike = {visible(text).strip(): i for text, i in exact.items()}
    texts = map(label_text, distinct.tolist())
    positions = [exact[x] if x in exact else alike.get(label_key(x), -1) for x in texts]
    return np.asarray(np.array([*positions, -1], dtype=np.int32)[codes])


def _are_plain(labels: Any) -> bool:
    """Whether these are many distinct texts, each of which is its own `label_key`."""
    is_index = isinstance(labels, pd.Index) and isinstance(labels.dtype, pd.StringDtype)
    if not (is_index and len(labels) > _MANY and labels.is_unique):
        return False
    return bool(labels.str.fullmatch("(?:[!-~](?:[ -~]*[!-~])?)?").all())


def single_labels(column: pd.Series) -> tuple[Ints, list[str]]:
    """Like `factorize_labels`, but name the row of a cell that holds several."""
    try:
        return factorize_labels(column)
    except TypeError:
        nested = ~column.map(pd.api.types.is_scalar).to_numpy(dtype=bool)
        reject(column, nested, "several labels, {},", "Give each its own row.")
        raise


def checked_labels(column: pd.Series) -> tuple[Ints, list[str]]:
    """Like `single_labels`, with the checks of `check_labels`."""
    codes, texts = single_labels(column)
    check_labels(column, codes, texts)
    return codes, texts


def check_labels(column: pd.Series, codes: Ints, texts: list[str]) -> None:
    """Refuse labels that are missing, are a spreadsheet's errors, or may have been rounded."""
    if pd.api.types.is_float_dtype(column):
        exact = 2.0 ** (24 if column.dtype.itemsize == 4 else 53)
        rounded = np.abs(column.to_numpy(dtype=float, na_value=np.nan)) >= exact
        remedy = "Different ids may have become one: load the column as text or integers."
        reject(column, rounded, "an id too long for floating point, {},", remedy)
    if any(map(ERROR_CELL.fullmatch, texts)):
        refuse_error_cells(column)
    refuse_missing(column, codes < 0)


def label_kind(column: pd.Series) -> str:
    """Return pandas' name for the type of a column's labels, such as "string"."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return str(pd.api.types.infer_dtype(values))


def is_numbered(column: pd.Series) -> bool:
    """Say whether a column holds its labels as numbers."""
    return label_kind(column) in ("integer", "floating", "mixed-integer-float", "decimal")


def code_types(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's position among the sorted event types, and those types."""
    codes, texts = checked_labels(column)
    types = sorted(texts, key=label_order)
    return label_codes(texts, types)[codes], types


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
    """Make a file's column of labels categorical: of integers if that changes no label."""
    codes, texts = factorize_labels(text)
    distinct = pd.Series(_written_out(texts), dtype=str)
    rounded = np.append(matches(distinct, r"[0-9][.,][0-9]+[eE]\+[1-9][0-9]"), False)[codes]
    remedy = "Different ids may have become one: export the column as text."
    reject(text, rounded, "an id that a spreadsheet has rounded, {},", remedy)
    if matches(distinct, r"(?:0|-?[1-9][0-9]{0,14})[.,]0").all():
        # Integers that went through a float column; the other column may have them as 7, not 7.0.
        distinct = distinct.str[:-2]
    merged, distinct = pd.factorize(distinct)
    index = label_index(distinct.tolist(), integers=bool((codes >= 0).all()))
    labels = pd.Categorical.from_codes(np.append(merged, -1).astype(np.int32)[codes], index)
    return pd.Series(labels, index=text.index, name=text.name)
