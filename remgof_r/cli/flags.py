"""Rewriting the library's messages, which name Python arguments, so that they name flags.

A message is read once from left to right. Text in quotes, paths that the user gave and the terms
of a formula stay as they are.
"""

import ast
import re
import shlex
from argparse import Namespace
from pathlib import Path

# Arguments whose flags have another name. Any other argument `a_b` is `--a-b`, if that exists.
_RENAMED = {
    "n_resamples": "resamples",
    "n_jobs": "jobs",
    "rng": "seed",
    "dyads": "dyad_attributes",
}
# With --long, the flags for an event log are refused.
LAYOUT = ("sep", "decimal", "encoding", "header")
COLUMNS = ("sender", "receiver", "time_format", "time_zone")
_SETS = ("group", "participant")
EVENTS = ("time_unit", "ties", "loops", "type", "weight", "split", "actors", "two_mode", *_SETS)
RISK = (
    "directed",
    "two_mode",
    "senders",
    "receivers",
    "presence",
    "allowed",
    "forbidden",
    "once",
    "history_types",
    "unit",
)
SAMPLING = ("design", "controls", "cases", "strata", "start", "end")
_OTHERS = ("no_time", "where", "undirected", "loops_at_risk", "attribute_rows", "draws")
FOR_LOGS = (*LAYOUT, *COLUMNS, *EVENTS, *RISK, *SAMPLING, *_OTHERS)

# Advice that is not of the form name=value.
PHRASES = {
    "Use sample(events, controls=table)": "Give the log without --long, and --controls FILE",
    "Make it with sample(events)": "Give the log without --long",
    "a table from from_frame": "a table read with --long",
    "CaseControl.from_frame": "--long",
    "give attach a default=": "give --default",
    "data.assign": "--assign NAME=EXPRESSION",
    "use gof_auxiliary": "use --auxiliary",
    "to measure: use gof": "to measure: leave out --draws",
    "keep directed=True": "leave out --undirected",
    "sample with a later start=": "give a later --start",
    "sample more controls": "put more controls in the table",
    "column of attributes with type=": "column of attributes with --attribute-rows",
    "Choose one with value=, or set value=False": (
        "Choosing one needs Python: give read_attributes value=, or value=False"
    ),
    "give a mapping from actor to group, or a table": "give a file with actor and group, or one",
    "or a list of both": "or both, each after its own --strata",
    "or give pd.DataFrame(": "or in Python give pd.DataFrame(",
    "who is not in actors=": "who is not in --actors",
    "actors= lists": "--actors lists",
}
# The functions whose arguments are flags, and the flag that stands for the function itself.
_CALLS = {"Events": "", "RiskSet": "", "sample": "", "read_events": "", "from_frame": "--long"}

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)"
_INSIDE = rf"(?:{_QUOTED}|[^()'\"])"
_BRACKETS = rf"\({_INSIDE}*+\)"
for _ in range(6):  # brackets within brackets
    _BRACKETS = rf"\((?:{_INSIDE}|{_BRACKETS})*+\)"
_VALUE = rf"{_QUOTED}|{_NUMBER}|True|False|{_BRACKETS}|\{{(?:{_QUOTED}|[^{{}}'\"])*+\}}"
_ARGUMENT = rf"(?P<name>[a-z_]+)=(?!=)(?P<value>{_VALUE})?"


def in_flags(message: str, args: Namespace) -> str:
    """Return a message with the flags of this command in place of Python's arguments."""
    phrases = PHRASES if hasattr(args, "long") else {}
    kept = [re.escape(text) for text in _paths(args) if "=" in text]
    pattern = "|".join(
        [
            *kept,
            rf"(?P<phrase>{'|'.join(map(re.escape, PHRASES))})(?!(?<=from_frame)\()",
            rf"(?<!\w)(?:{_QUOTED})",
            rf"(?<![\w.])(?P<function>[\w.]+)(?P<arguments>{_BRACKETS})",
            rf"(?<![\w/\\.-]){_ARGUMENT}",
        ]
    )

    def rewritten(found: re.Match[str]) -> str:
        if found["phrase"]:
            return phrases.get(found["phrase"], found[0])
        if found["function"]:
            return _call(found["function"], found["arguments"], args) or found[0]
        if not found["name"] or _is_formula_option(found["name"], message):
            return found[0]
        return _flag(_owner(found, args), found["value"], args) or found[0]

    return re.sub(pattern, rewritten, message)


def _paths(args: Namespace) -> list[str]:
    values = [x for v in vars(args).values() for x in (v if isinstance(v, list) else [v])]
    return [text for path in values if isinstance(path, Path) for text in (str(path), path.name)]


def _is_formula_option(name: str, message: str) -> bool:
    """`type` is also an option of the statistics, whose messages start with "In name(), "."""
    return name == "type" and re.match(r"In \w+\(", message) is not None


def _owner(found: re.Match[str], args: Namespace) -> str:
    """Tell apart the arguments that two functions share, by the flags that were given."""
    name = found["name"]
    given = {key for key, value in vars(args).items() if value is not None}
    if name == "type" and "type" not in given and "attribute_rows" in given:
        return "attribute_rows"
    tables = [key for key in ("actor_attributes", "attribute_rows") if key in given]
    if name == "actors" and tables:
        is_table = found.string.endswith("table in ", 0, found.start())
        is_list = isinstance(args.actors, Path) and not is_table
        return "actors" if is_list else tables[0]
    return name


def _call(function: str, arguments: str, args: Namespace) -> str | None:
    own = _CALLS.get(function.removeprefix("CaseControl."))
    if own is None:
        return None
    found = re.finditer(_ARGUMENT, arguments)
    flags = [_flag(argument["name"], argument["value"], args) for argument in found]
    if None in flags:
        return None
    joint = " " if own or not arguments.endswith("=)") else " and "
    return joint.join(filter(None, [own, *flags]))


def _flag(name: str, text: str | None, args: Namespace) -> str | None:
    """Write an argument as it is typed. None if the command has no flag for it."""
    value = _read(text)
    name = _RENAMED.get(name, name)
    if name == "loops" and isinstance(value, bool):
        name = "loops_at_risk"
    if name == "directed" and value is False:
        name = "undirected"
        value = True
    if not hasattr(args, name):
        return None
    typed = _typed("--" + name.replace("_", "-"), value)
    if getattr(args, "long", None) and name in FOR_LOGS:
        return f"{typed} (on the event log, without --long)"
    return typed


def _typed(flag: str, value: object) -> str:
    if value is False and flag in (
        "--time",
        "--header",
        "--shape",
        "--clustered",
        "--loops-at-risk",
        "--two-mode",
    ):
        return f"--no-{flag[2:]}"
    if isinstance(value, bool):
        return flag if value else f"no {flag}"
    if value is None:
        return flag
    if isinstance(value, dict):
        value = [f"{k}={x}" for k, v in value.items() for x in (v if isinstance(v, list) else [v])]
    texts = [str(x) for x in (value if isinstance(value, list | tuple) else [value])]
    words = ["tab" if (flag, text) == ("--sep", "\t") else shlex.quote(text) for text in texts]
    if flag in ("--suffixes", "--terms"):
        return " ".join([flag, *words])
    # After a space, a value that starts with "-" would be taken for a flag.
    return " ".join(
        f"{flag}{'=' if text.startswith('-') else ' '}{word}"
        for text, word in zip(texts, words, strict=True)
    )


def _read(text: str | None) -> object:
    """The value that a message shows. A bare name, as in time=(date, 'hour'), is a placeholder."""
    if text is None:
        return None
    try:
        node = ast.parse(text, mode="eval").body
        if isinstance(node, ast.Tuple):
            return [
                x.id.upper() if isinstance(x, ast.Name) else ast.literal_eval(x) for x in node.elts
            ]
        return ast.literal_eval(node)
    except (SyntaxError, ValueError):
        return text
