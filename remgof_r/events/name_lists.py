"""Splitting text that lists actors, whose names may have commas: `Smith, J., & Lee, K.-H.`.

Libraries for names parse one name, or need BibTeX's "and" between them.
"""

import ast
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from remgof_r.events.labels import label_codes, label_key
from remgof_r.files.columns import reject

_CAPITAL = f"[{''.join(filter(str.isupper, map(chr, range(0x2000))))}]"
_INITIAL = rf"{_CAPITAL}(?:[ahu](?=\.))?"  # also Yu. and Zh.
_INITIALS = rf"{_INITIAL}(?:\.?[ -]?{_INITIAL}|\.?-[a-z]){{0,4}}\.?"
_WITH_DOT = rf"(?={_INITIAL}(?:-\w)?\.){_INITIALS}"
_SUFFIX = r"(?:[JS]n?r\.?|II|III|IV|2nd|3rd)"
_SURNAME = r"(?:St\. ?)?(?:[^\W\d_]|['’])(?:(?! and )[^.,;&|()\d]){1,60}?"
_TEAM = r"[^.,;&|]{1,99}? (?:Group|Consortium|Collaboration|Team|Investigators|Committee|Network)"
_END = r"(?: ?[,;]? (?:&|and) | ?[,;] ?|$)"

_AUTHOR = re.compile(
    rf"({_SURNAME}(?:,? {_SUFFIX})?(?:, ?| ){_INITIALS}(?:,? {_SUFFIX})?|{_TEAM})"
    rf"(?!, ?{_WITH_DOT}{_END}){_END}"  # BERG in `VAN DER BERG, A.` is no initials
)
_FULL_NAME = re.compile(
    rf"({_SURNAME})(?:,? {_SUFFIX})?, ({_CAPITAL}[^,;&|]{{0,60}}?)(?:, {_SUFFIX})?{_END}"
)
_INITIALS_FIRST = re.compile(rf"(?:^|[,;&] | and ){_WITH_DOT} \w\w")
_HAS_INITIALS = re.compile(rf"\w\w(?:, ?| ){_WITH_DOT}{_END}")
_COMMA_IN_NAME = re.compile(rf"\w\w(?:, ?{_WITH_DOT}|, [JS]r\.?){_END}")
_HAS_NAME = re.compile(rf", ?{_CAPITAL}| {_INITIALS}(?:{_END}| et al)|[,;|] ?et al")
_UNNAMED = re.compile(r"(?:et\.? al\.?| and others) ?(?:[;|]|$)|\., (?:…|\. ?\. ?\.)")
# Separators as people write them: "and" is a word, and ", and" is one separator.
_SEPARATORS = {
    "and": ",? and ",
    " and ": ",? and ",
    "&": "(?:, )?&",
    " & ": ",? & ",
    ",": ",(?: and | & )?",
    ", ": ", (?:and |& )?",
}
_DOTS = str.maketrans("", "", ". ")
_USE_SEMICOLONS = "put ';' between them, and set split=';'"


def with_lists(
    column: pd.Series, split: str | None, expects_lists: bool, cells: list[Any]
) -> list[Any]:
    """Turn those of a column's distinct `cells` that list actors into lists.

    Text such as "['a', 'b']" is one, as pandas writes those of `to_frame`. Other text needs
    `split`, or to be a list of authors where the caller `expects_lists`.
    """
    cells = list(map(_literal, cells))
    if split is None and not expects_lists:
        return cells
    texts = [label_key(cell) if isinstance(cell, str) else "" for cell in cells]
    lists: Iterable[list[str]]
    if _HAS_NAME.search(";".join(texts)):
        unnamed = [text for text in texts if _UNNAMED.search(text)]
        remedy = "List all authors, or remove what stands for the others. To a work, add its year."
        _refuse(column, unnamed, "leaves out some authors", remedy)
        lists = _split_names(texts, split, column)
    elif split is not None:
        lists = (_parts(text, split) for text in texts)
    else:
        return cells
    return [
        tuple(names) if text and names != [text] else cell
        for cell, text, names in zip(cells, texts, lists, strict=True)
    ]


def _split_names(texts: list[str], split: str | None, column: pd.Series) -> list[list[str]]:
    """Return the names in each text, or refuse where there is doubt."""
    if split is not None and split.strip(" .") in ("", ","):
        lists = _split_at_commas(texts, split, column)
    elif split is not None and any(split in text for text in texts):
        lists = [_parts(text, split) for text in texts]
    else:
        lists = [authors_in(text) or [text] for text in texts]
    # Dots and spaces among initials vary. A list may also end in a full stop, or lack its last
    # one, so the spelling inside a list counts.
    last = sorted(names[-1] for names in lists if names)
    inner = sorted(name for names in lists for name in names[:-1])
    spelling = {name.translate(_DOTS): name for name in last + inner if _AUTHOR.fullmatch(name)}
    return [[spelling.get(name.translate(_DOTS), name) for name in names] for names in lists]


def authors_in(text: str) -> list[str]:
    """Return the names in a text that is nothing but authors with initials; otherwise none."""
    return _only(_AUTHOR, text) if "." in text and _HAS_INITIALS.search(text) else []


def is_name_list(text: str) -> bool:
    """Say whether a text seems to name several people. With a year, it names a work."""
    forms = _AUTHOR, _FULL_NAME, _INITIALS_FIRST
    has_several = any(len(form.findall(text)) > 1 for form in forms)
    return has_several and not re.search(r"\b\d{4}\b", text)


def splitting_advice(label: str, actors: Collection[str]) -> str | None:
    """Say how to split a label that seems to be a list: of names, or of other `actors`."""
    mark = re.search("[;|]", label) or re.search(",| and | & ", label)
    if mark is None:
        return None
    if is_name_list(label):
        return _advice_for_names(label)
    is_actor = [part.strip(" []()'\"") in actors for part in label.split(mark[0])]
    if not any(is_actor):
        return None
    may_break_names = " " in mark[0] or (_only(_FULL_NAME, label) and not all(is_actor))
    return _USE_SEMICOLONS if may_break_names else f"set split={mark[0]!r}"


def _advice_for_names(text: str) -> str:
    """Advise a comma only if none is inside a name."""
    for mark in (";", "|", " and "):
        if mark in text and text.count(",") in (0, text.count(mark) + 1):
            return f"set split={mark!r}"
    return "set split=','" if len(_only(_AUTHOR, text)) > text.count(",") else _USE_SEMICOLONS


def _split_at_commas(texts: list[str], split: str, column: pd.Series) -> list[list[str]]:
    """Keep the commas within names. The whole column shows whether there are such."""
    if any(map(_COMMA_IN_NAME.search, texts)):
        lists = [_only(_AUTHOR, text) if "," in text else _parts(text, ";") for text in texts]
        unclear = [text for text in texts if "," in text and not _only(_AUTHOR, text)]
    else:
        lists = [authors_in(text) or _parts(text, split) for text in texts]
        unclear = _lists_of_full_names(list(filter(None, texts)))
    if unclear:
        remedy = f"To show where each name ends, {_advice_for_names(unclear[0])}."
        _refuse(column, unclear, "may have commas inside names", remedy)
    return lists


def _lists_of_full_names(texts: list[str]) -> list[str]:
    """Find `Smith, John, Lee, Kim`: most cells are such pairs, and surnames are no given names."""
    paired = {text for text in texts if _only(_FULL_NAME, text)}
    long = [text for text in texts if text.count(",") > 1]
    if len(paired) <= len(texts) / 2 or len(paired.intersection(long)) <= 0.8 * len(long):
        return []
    surnames, given = map(set, zip(*_FULL_NAME.findall(";".join(paired)), strict=True))
    are_surnames = sum(" " not in name for name in surnames - given) >= len(surnames) / 2
    return long if are_surnames and len(surnames & given) <= len(surnames) / 5 else []


def _parts(text: str, split: str) -> list[str]:
    # With the spaces, a separator like ", " is also seen at an end of the trimmed text.
    parts = re.split(_SEPARATORS.get(split) or re.escape(split), f" {text} ")
    return list(filter(None, map(str.strip, parts)))


def _only(form: re.Pattern[str], text: str) -> list[Any]:
    """Return the matches, if they make up the whole text."""
    return [] if form.sub("", text) else form.findall(text)


def _literal(cell: object) -> object:
    if isinstance(cell, str) and cell[:1] + cell[-1:] in ("()", "[]", "{}") and len(cell) < 10**6:
        # NumPy writes no commas: ['a' 'b'] and [1 2].
        between = r"(?<=\d)\s+(?=\d)" if cell[-2].isdigit() else r"(?<=['\"])\s+(?=['\"])"
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            items = ast.literal_eval(re.sub(between, ",", cell))
            if isinstance(items, list | tuple | set) and all(map(pd.api.types.is_scalar, items)):
                return items
    return cell


def _refuse(column: pd.Series, texts: list[str], problem: str, remedy: str) -> None:
    if texts:
        reject(column, label_codes(column.map(str), texts) >= 0, f"{{}}, which {problem},", remedy)
