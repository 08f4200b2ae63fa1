"""Splitting text that lists actors, whose names may have commas: `Smith, J., & Lee, K.-H.`.

Libraries for names parse one name, or need BibTeX's "and" between them.
"""

import ast
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import chain
from typing import Any

import pandas as pd

from remgof_r.events.labels import label_codes, label_key
from remgof_r.files.columns import reject

_CAPITAL = f"[{''.join(filter(str.isupper, map(chr, range(0x2000))))}]"
_INITIAL = rf"{_CAPITAL}(?:[ahu](?=\.))?"  # also Yu. and Zh.
_INITIALS = rf"{_INITIAL}(?:\.?[ -]?{_INITIAL}|\.?-[a-z]){{0,4}}\.?"
_WITH_DOT = rf"(?={_INITIAL}(?:-\w)?\.){_INITIALS}"
_SUFFIX = r"(?:[JS]n?r\.?|II|III|IV|2nd|3rd)"
_SURNAME = r"(?:St\. ?)?(?:[^\W\d_]|['’])[^.,;&|()\d]{1,60}?"
_TEAM = r"[^.,;&|]{1,99} (?:Group|Consortium|Collaboration|Team|Investigators|Committee|Network)"
_END = r"(?: ?[,;]? (?:&|and) | ?[,;] ?|$)"

_AUTHOR = re.compile(
    rf"({_SURNAME}(?:,? {_SUFFIX})?(?:, ?| ){_INITIALS}(?:,? {_SUFFIX})?|{_TEAM}){_END}"
)
_FULL_NAME = re.compile(
    rf"({_SURNAME})(?:,? {_SUFFIX})?, ({_CAPITAL}[^,;&|]{{0,60}}?)(?:, {_SUFFIX})?{_END}"
)
_HAS_INITIALS = re.compile(rf"\w\w(?:, ?| ){_WITH_DOT}{_END}")
_COMMA_IN_NAME = re.compile(rf"\w\w(?:, ?{_WITH_DOT}|, [JS]r\.?){_END}")
_HAS_NAME = re.compile(rf"\w\w, {_CAPITAL}|\w\w {_INITIALS}(?:{_END}| et al)|[,;|] ?et al")
_UNNAMED = re.compile(r"(?:\bet\.? al\.?| and others) ?(?:[;|]|$)|\., (?:…|\. ?\. ?\.)")
_USE_SEMICOLONS = "put ';' between them, and set split=';'"


def lists_in(
    column: pd.Series, split: str | None, literals: bool, cells: list[str]
) -> dict[str, Any]:
    """Return the members of those of a column's distinct `cells` that are lists.

    With `literals`, text such as "['a', 'b']" is one, as pandas writes those of `to_frame`.
    """
    lists = {cell: items for cell in cells if literals and (items := _literal(cell)) is not None}
    texts = {cell: text for cell in cells if cell not in lists and (text := label_key(cell))}
    if split is None:  # most labels need no closer look
        texts = {cell: text for cell, text in texts.items() if " " in text or "," in text}
    names = zip(texts, _split_texts(list(texts.values()), split, column), strict=True)
    return lists | {cell: parts for cell, parts in names if parts != [texts[cell]]}


def _literal(cell: str) -> Any:
    if cell[:1] + cell[-1:] in ("()", "[]") and len(cell) < 10**6:
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            items = ast.literal_eval(cell)
            if isinstance(items, list | tuple) and all(map(pd.api.types.is_scalar, items)):
                return items
    return None


def _split_texts(texts: list[str], split: str | None, column: pd.Series) -> list[list[str]]:
    """Return the names in each text, or refuse where there is doubt."""
    unnamed = list(filter(_UNNAMED.search, texts))
    if unnamed and any(map(_HAS_NAME.search, texts)):
        remedy = "List all authors, or remove the words or dots that stand for the others."
        _refuse(column, unnamed, "{}, which does not name all its authors,", remedy)
    if split is not None and split.strip(" .") in ("", ","):
        lists = _split_at_commas(texts, split, column)
    else:
        lists = [
            [name for part in _parts(text, split) for name in authors_in(part) or [part]]
            for text in texts
        ]
    if all(len(names) < 2 for names in lists):
        if split is not None:
            _refuse_unclear(column, list(filter(is_name_list, texts)))
        return lists
    # A list may end in a full stop, or lack its last one. So the spelling inside a list counts.
    inner = {name for names in lists for name in names[:-1]}
    spelling = {name.rstrip("."): name for name in sorted(filter(_AUTHOR.fullmatch, inner))}
    return [[spelling.get(name.rstrip("."), name) for name in names] for names in lists]


def authors_in(text: str) -> list[str]:
    """Return the names in a text that is nothing but authors with initials; otherwise none."""
    return _only(_AUTHOR, text) if _HAS_INITIALS.search(text) else []


def is_name_list(text: str) -> bool:
    """Say whether a text seems to name several people. With a year, it names a work."""
    if "," not in text and ";" not in text:
        return False
    has_several = any(len(form.findall(text)) > 1 for form in (_AUTHOR, _FULL_NAME))
    return has_several and not re.search(r"\b\d{4}\b", text)


def splitting_advice(label: str, actors: Collection[str]) -> str | None:
    """Say how to split a label that seems to be a list: of names, or of other `actors`."""
    mark = re.search("[;|]", label) or re.search(",", label)
    if mark is None:
        return None
    is_actor = [part.strip(" []()'\"") in actors for part in label.split(mark[0])]
    if is_name_list(label) or (any(is_actor) and not all(is_actor) and _only(_FULL_NAME, label)):
        return _separator_advice(label)
    return f"set split={mark[0]!r}" if any(is_actor) else None


def _split_at_commas(texts: list[str], split: str, column: pd.Series) -> list[list[str]]:
    """Keep the commas within names. The whole column shows whether there are such."""
    if any(map(_COMMA_IN_NAME.search, texts)):
        lists = [_only(_AUTHOR, text) if "," in text else _parts(text, ";") for text in texts]
        unclear = [text for text, names in zip(texts, lists, strict=True) if not names]
        _refuse_unclear(column, unclear)
        return lists
    # `Smith, John, Lee, Kim`: most cells have such pairs, and the surnames are no given names.
    paired = {text: pairs for text in texts if (pairs := _only(_FULL_NAME, text))}
    long = [text for text in texts if text.count(",") > 1]
    unclear = [text for text in long if text in paired]
    if len(paired) > len(texts) / 2 and len(unclear) > 0.8 * len(long):
        surnames, given = map(set, zip(*chain(*paired.values()), strict=True))
        if sum(" " not in name for name in surnames - given) >= len(surnames) / 2:
            _refuse_unclear(column, unclear)
    return [authors_in(text) or _parts(text, split) for text in texts]


def _parts(text: str, split: str | None) -> list[str]:
    if split is None:
        return [text]
    if split.strip() in ("and", "&"):
        text = text.replace(f", {split.strip()} ", f" {split.strip()} ")
    # With the spaces, a separator like ", " is also seen at an end of the trimmed text.
    return [part.strip() for part in f" {text} ".split(split) if part.strip()]


def _only(form: re.Pattern[str], text: str) -> list[Any]:
    """Return the matches, if they make up the whole text."""
    return [] if form.sub("", text) else form.findall(text)


def _separator_advice(text: str) -> str:
    for mark in (";", "|", " and "):
        if mark in text and text.count(",") <= text.count(mark) + 1:
            return f"set split={mark!r}"
    return _USE_SEMICOLONS


def _refuse_unclear(column: pd.Series, texts: list[str]) -> None:
    if texts:
        remedy = f"To show where each name ends, {_separator_advice(texts[0])}."
        _refuse(column, texts, "{}, whose names split= does not tell apart,", remedy)


def _refuse(column: pd.Series, texts: list[str], problem: str, remedy: str) -> None:
    reject(column, label_codes(column.map(str), texts) >= 0, problem, remedy)
