"""The commands and their options, and the reading of the options' values.

An option's `dest` is the name of the Python argument that it sets. That is how `in_flags` in
`console.py` finds the flag for an argument that a message names.
"""

from __future__ import annotations

import math
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    _SubParsersAction,
)
from collections.abc import Callable
from pathlib import Path
from typing import Any

from remgof_r._version import __version__

# The options for an event log, by the function that takes them. With --long, they are refused.
LAYOUT = ("sep", "decimal", "encoding", "header", "sender", "receiver", "time_format", "time_zone")
EVENTS = (
    "time_unit",
    "ties",
    "loops",
    "type",
    "weight",
    "split",
    "actors",
    "two_mode",
    "group",
    "participant",
    "sequence",
    "duration",
    "until",
)
RISK = (
    "directed",
    "two_mode",
    "senders",
    "receivers",
    "presence",
    "allowed",
    "forbidden",
    "once",
    "exclusive",
    "history_types",
    "unit",
)
SAMPLING = ("outcome", "design", "controls", "cases", "strata", "start", "end")
_OTHERS = ("no_time", "where", "undirected", "loops_at_risk", "attribute_rows", "draws")
FOR_LOGS = (*LAYOUT, *EVENTS, *RISK, *SAMPLING, *_OTHERS)

# argparse turns what these readers raise into a usage message.


def at_least(least: int) -> Callable[[str], int]:
    """A whole number from `least` up."""

    def whole(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return whole


def jobs(text: str) -> int:
    """A number of workers, or -1."""
    return -1 if text == "-1" else at_least(1)(text)


def store(text: str) -> str:
    """A place for the rows, or the address of a scheduler."""
    if text not in ("auto", "memory", "disk") and "://" not in text:
        raise ArgumentTypeError(f"{text!r} is none of auto, memory, disk and tcp://HOST:PORT")
    return text


def level(text: str) -> float:
    """The level of a test."""
    value = number_or_text(text)
    if isinstance(value, str) or not 0 < value < 1:
        raise ArgumentTypeError(f"{text!r} is not a level between 0 and 1, such as 0.05")
    return value


def count_or_share(text: str) -> int | float:
    """A whole number from 1, or a share with a decimal point."""
    if text.isdecimal():
        return at_least(1)(text)
    value = number_or_text(text)
    if isinstance(value, str) or not 0 < value <= 1:
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor a share, such as 0.1")
    return value


def number_or_text(text: str) -> float | str:
    """A number if the text is one, else the text: a date or a label."""
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def term(text: str) -> int | str:
    """A term's label, or its position from 0."""
    return int(text) if text.isdecimal() else text


def pair(text: str) -> tuple[str, str]:
    """NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not name.strip() or not equals:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value


def file_or(*keywords: str) -> Callable[[str], Path | str]:
    """One of the keywords, or else a file that exists, which "::" and a table's name may follow."""

    def file(text: str) -> Path | str:
        if text in keywords:
            return text
        from remgof_r.files.choosing import split_path

        if not split_path(text)[0].exists():
            others = f", and it is none of {', '.join(keywords)}" if keywords else ""
            raise ArgumentTypeError(f"there is no file {text!r}{others}")
        return Path(text).expanduser()

    return file


def name_or_file(text: str) -> Path | str:
    """A file if the text looks like one, else a keyword or the name of a column."""
    return file_or()(text) if "." in text or Path(text).is_file() else text


def controls(text: str) -> Path | int | str:
    """A number of controls, "all", or a file that lists them."""
    return at_least(1)(text) if text.lstrip("-").isdecimal() else file_or("all")(text)


_FILE: dict[str, Any] = {"metavar": "FILE", "type": file_or()}
_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_FLAG: dict[str, Any] = {"action": "store_true", "default": None}
_MANY: dict[str, Any] = {"action": "append"}


def build_parser() -> ArgumentParser:
    """Return the parser. Each command sets `run` to the "module:function" that does its work."""
    parser = ArgumentParser(
        prog="remgof",
        description="Fit relational event models with mgcv, and test whether they fit.",
        epilog="Start with: remgof demo --out demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"remgof-r {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    fit = _command(commands, "fit", "Fit a model to an event log, test it, and write a report.")
    fit.usage = "%(prog)s FILE --formula FORMULA --out DIR [options]"
    fit.add_argument("file", **_FILE, help="the event log")
    fit.add_argument("more_files", **_FILE, nargs="*", help="further logs: each is a sequence")
    fit.add_argument("--formula", required=True, help='such as "s(reciprocity()) + re(sender)"')
    _output(fit, "cli.fit:run")
    add_fit_options(fit)

    demo = _command(commands, "demo", "Test a wrong and a right model on a simulated log.")
    _output(demo, "cli.demo:run")
    _seed(demo, 1, "for the log and its controls (default: 1)")

    paper = _command(commands, "paper", "Reproduce the paper of Boschi and Wit.")
    parts = paper.add_subparsers(title="parts", metavar="PART", required=True)
    emails = _command(parts, "emails", "Analyse the emails of the manufacturing company.")
    _output(emails, "cli:emails")
    _seed(emails, None, "draw fresh controls (default: the published ones)")
    studies = _command(parts, "simulations", "Run the simulation studies, or resume them.")
    _output(studies, "cli:simulations")
    _seed(studies, 1, "for all replicates (default: 1)")
    studies.add_argument(
        "--replicates", metavar="N", type=at_least(1), default=500, help="(default: 500)"
    )
    studies.add_argument("--studies", metavar="NAME", nargs="+", help="(default: all)")
    for part in (emails, studies):
        part.add_argument(
            "--jobs",
            dest="n_jobs",
            metavar="N",
            type=jobs,
            default=-1,
            help="workers (default: all cores)",
        )

    doctor = _command(
        commands,
        "doctor",
        "Check the installation, say how to fix it, and compile its numerical code.",
    )
    doctor.set_defaults(run="cli:doctor")
    return parser


def _command(
    commands: _SubParsersAction[ArgumentParser], name: str, purpose: str
) -> ArgumentParser:
    # Abbreviations would break scripts whenever an option is added.
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(parser=parser)
    return parser


def _output(parser: ArgumentParser, run: str) -> None:
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="the output folder")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")
    parser.set_defaults(run=run)


def _seed(parser: ArgumentParser, default: int | None, purpose: str) -> None:
    parser.add_argument(
        "--seed", dest="rng", metavar="N", type=at_least(0), default=default, help=purpose
    )


def add_fit_options(parser: ArgumentParser) -> None:
    """Add the options, in the order in which they take effect.

    One that is left out is None, and keeps the library's default.
    """
    _seed(parser, 0, "for controls and resampling (default: 0)")

    add = parser.add_argument_group(
        "the file", "The layout is detected. Any FILE::NAME is one table of a file."
    ).add_argument
    add("--sep", metavar="CHAR", help="between cells; 'tab' for a tab")
    add("--decimal", metavar="CHAR", choices=[".", ","], help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header", action=BooleanOptionalAction, help="whether a row names the columns")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the object in an .RData file")

    add = parser.add_argument_group(
        "the events", "A COLUMN is a name, or a position from 0."
    ).add_argument
    add("--sender", **_COLUMN, help="(default: recognised by its name, as are the next two)")
    add("--receiver", **_COLUMN)
    add("--time", **_COLUMN, **_MANY, help="twice for a column of dates and one of times of day")
    add("--no-time", **_FLAG, help="use only the order of the rows")
    add(
        "--time-format",
        metavar="FORMAT",
        help="dayfirst, monthfirst, yearfirst, unix, unix_ms, unix_us, unix_ns, excel, or such as "
        "%%d.%%m.%%Y",
    )
    add("--time-zone", metavar="ZONE", help="of local times, such as Europe/Warsaw")
    add("--time-unit", metavar="UNIT", help="second, minute, hour, day (default) or week")
    add(
        "--ties",
        choices=["keep", "first", "order"],
        help="events with one timestamp are simultaneous (default), dropped except the first, "
        "or in the order of their rows",
    )
    add("--loops", choices=["drop", "keep", "error"], help="self-loops (default: drop)")
    add("--type", **_COLUMN, help="the events' types")
    add("--weight", **_COLUMN, help="the events' weights")
    add(
        "--where",
        metavar="COLUMN=VALUE",
        type=pair,
        **_MANY,
        help="use only these rows; repeat it for more values or columns",
    )
    add("--split", metavar="TEXT", help="what separates several recipients in one cell")
    add(
        "--group",
        **_COLUMN,
        nargs="?",
        const=True,
        help="rows with one value here are one hyperevent; without COLUMN, those with one sender "
        "and time; 'row': each row lists its own members",
    )
    add("--participant", **_COLUMN, help="for hyperevents without a sender")
    add("--sequence", **_COLUMN, help="divides the rows into independent logs, such as teams")
    add(
        "--no-sequence",
        dest="sequence",
        action="store_false",
        default=None,
        help="the rows are one log, although times restart or groups of actors never meet",
    )
    add(
        "--duration",
        metavar="COLUMN",
        type=number_or_text,
        help="the name of the column with the events' lengths, or one length, such as 20 or 20s",
    )
    add("--until", **_COLUMN, help="the times at which the events end")
    add(
        "--actors",
        metavar="FILE",
        type=file_or("attributes"),
        help="all actors, also those without events; 'attributes': those of --attribute-rows",
    )

    add = parser.add_argument_group(
        "the risk set", "By default, every ordered pair of two actors present."
    ).add_argument
    add("--unit", choices=["dyad", "sender"], help="what is at risk (default: dyad)")
    add("--undirected", **_FLAG, help="a-b and b-a are one dyad")
    add("--directed", **_FLAG, help="the first actor is the sender, although every pair is sorted")
    add(
        "--two-mode",
        action=BooleanOptionalAction,
        help="senders and receivers differ, even if their labels do not (default: only if no "
        "sender ever receives)",
    )
    add("--senders", **_FILE, help="the only actors who can send")
    add("--receivers", **_FILE, help="the only actors who can receive")
    add(
        "--presence",
        metavar="FILE",
        type=file_or("always", "first", "first_to_last"),
        help="spells (actor, enter, leave); 'always'; 'first': after an actor's first event; "
        "'first_to_last': also before its last (default: always with --actors, else the log "
        "decides)",
    )
    add("--allowed", **_FILE, help="the only pairs at risk (sender, receiver)")
    add("--forbidden", **_FILE, help="pairs that are not at risk; both may have enter and leave")
    add("--exclusive", **_FLAG, help="an actor in an ongoing event can start no other")
    add("--once", **_FLAG, help="a dyad has at most one event")
    add(
        "--history-types",
        metavar="TYPE",
        nargs="+",
        action="extend",
        help="statistics count events of these types, but they are not cases and not at risk",
    )
    add(
        "--loops-at-risk",
        action=BooleanOptionalAction,
        help="(default: only if the log keeps a self-loop)",
    )

    add = parser.add_argument_group("the controls").add_argument
    add("--outcome", choices=["start", "end"], help="of events that last (default: start)")
    add(
        "--design",
        choices=["auto", "adaptive", "uniform", "rate"],
        help="auto (default) gives the fit on the whole risk set, for a large one by adaptive "
        "controls; uniform is the paper's; rate models when events happen, with an intercept",
    )
    add(
        "--controls",
        metavar="N",
        type=controls,
        help="for each event (default: 10, or 1 for the uniform design); 'all'; or a file (event, "
        "sender, receiver)",
    )
    add(
        "--cases",
        metavar="N",
        type=count_or_share,
        help="fit a random sample of the events, a number or a share such as 0.1; all events "
        "count as history",
    )
    add(
        "--strata",
        metavar="WHAT",
        type=name_or_file,
        **_MANY,
        help="what a control shares with its case: sender, receiver, dyad, type, a column, or a "
        "file of groups; can be repeated (default: none, but sender for hyperevents)",
    )
    add("--start", metavar="TIME", type=number_or_text, help="earlier events are history")
    add("--end", metavar="TIME", type=number_or_text, help="later events get no set")

    add = parser.add_argument_group(
        "covariates", "All except --attribute-rows can be repeated."
    ).add_argument
    add("--actor-attributes", **_FILE, **_MANY, help="its column x gives sender_x and receiver_x")
    add(
        "--dyad-attributes", dest="dyads", **_FILE, **_MANY, help="a table with sender and receiver"
    )
    add("--sequence-attributes", dest="sequences", **_FILE, **_MANY, help="a row for each sequence")
    add("--series", **_FILE, **_MANY, help="a table with time: values that all dyads share")
    add(
        "--attribute-rows",
        metavar="COLUMN",
        help="take actor attributes from rows of the log itself, which this column names",
    )
    add(
        "--default",
        metavar="[NAME=]VALUE",
        **_MANY,
        help="the value where these tables have none: for all columns, or for one",
    )
    add("--assign", metavar="NAME=EXPRESSION", type=pair, **_MANY, help="name a covariate")

    add = parser.add_argument_group("a table sampled elsewhere").add_argument
    add("--long", **_FLAG, help="FILE has a row for each case and each control")
    add("--event", metavar="COLUMN", help="names each row's set (default: event)")
    add("--case", metavar="COLUMN", help="marks each set's case (default: case)")
    add("--probability", metavar="COLUMN", help="of drawing the set, had this row been the case")
    add(
        "--suffixes",
        metavar="ENDING",
        nargs="+",
        help="if FILE has one row for each set: the ending of the case's columns, then of each "
        "control's (default: detected)",
    )

    add = parser.add_argument_group("the model and its tests").add_argument
    add("--method", choices=["REML", "ML", "GCV"], help="(default: REML)")
    add(
        "--engine",
        choices=["auto", "structured", "binomial", "iterative"],
        help="iterative fits many random-effect levels fast, without gam (default: auto)",
    )
    add(
        "--store",
        metavar="PLACE",
        type=store,
        help="of the rows: auto (default), memory, disk, or the address of a Dask scheduler",
    )
    add(
        "--improve",
        metavar="BUDGET",
        type=at_least(1),
        nargs="?",
        const=60,
        help="repair the model, with at most so many further fits (default: 60), and report the "
        "result",
    )
    add(
        "--clustered",
        metavar="COLUMN",
        nargs="?",
        const=True,
        help="cluster standard errors by this column, or without one by timestamp (default: auto, "
        "by actors, pairs and timestamps)",
    )
    add(
        "--no-clustered",
        dest="clustered",
        action="store_false",
        default=None,
        help="show mgcv's standard errors, which take events as independent",
    )
    add("--terms", metavar="TERM", type=term, nargs="+", help="test only these")
    add(
        "--null",
        choices=["resample", "bridge"],
        help="of the tests over time; bridge is the paper's (default: resample, or bridge with "
        "--weights or --variance)",
    )
    add("--weights", choices=["auto", "unit", "variance"], help="for the bridge (default: auto)")
    add(
        "--variance",
        choices=["empirical", "information"],
        help="for the bridge (default: empirical)",
    )
    add("--resamples", dest="n_resamples", metavar="N", type=at_least(1), help="(default: 999)")
    add("--shape", action=BooleanOptionalAction, help="test each effect's shape (default: yes)")
    add(
        "--auxiliary",
        metavar="COVARIATE",
        **_MANY,
        help="test a covariate outside the model; can be repeated",
    )
    add("--draws", metavar="N", type=at_least(2), help="repeat on N new draws of controls")
    add(
        "--jobs",
        dest="n_jobs",
        metavar="N",
        type=jobs,
        help="threads of the fit, and workers for --draws and --improve (default: all cores)",
    )
    add("--alpha", metavar="LEVEL", type=level, help="of the tests (default: 0.05)")


def paths_in(args: Namespace) -> list[Path]:
    """Return the files and folders that a command names."""
    values = [x for v in vars(args).values() for x in (v if isinstance(v, list) else [v])]
    return [x for x in values if isinstance(x, Path)]
