"""The options of `remgof fit`. One that is left out is None, and keeps the library's default."""

from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

from remgof_r.cli import values

_FILE: dict[str, Any] = {"metavar": "FILE", "type": values.file_or()}
_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_FLAG: dict[str, Any] = {"action": "store_true", "default": None}
_MANY: dict[str, Any] = {"action": "append"}


def add_fit_options(parser: ArgumentParser) -> None:
    """Add the options, in the order in which they take effect."""
    for title, note, adder in [
        ("the file", "The layout is detected. Any FILE::NAME is one table of a file.", _file),
        ("the events", "A COLUMN is a name, or a position from 0.", _events),
        ("the risk set", "By default, every ordered pair of two actors present.", _risk_set),
        ("the controls", None, _controls),
        ("covariates", "All except --attribute-rows can be repeated.", _covariates),
        ("a table sampled elsewhere", None, _long_table),
        ("the model and its tests", None, _model),
    ]:
        adder(parser.add_argument_group(title, note).add_argument)


def _file(add: Any) -> None:
    add("--sep", metavar="CHAR", help="between cells; 'tab' for a tab")
    add("--decimal", metavar="CHAR", choices=[".", ","], help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header", action=BooleanOptionalAction, help="whether a row names the columns")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the object in an .RData file")


def _events(add: Any) -> None:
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
        type=values.pair,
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
    add(
        "--actors",
        metavar="FILE",
        type=values.file_or("attributes"),
        help="all actors, also those without events; 'attributes': those of --attribute-rows",
    )


def _risk_set(add: Any) -> None:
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
        type=values.file_or("always", "first", "first_to_last"),
        help="spells (actor, enter, leave); 'always'; 'first': after an actor's first event; "
        "'first_to_last': also before its last (default: always with --actors, else the log "
        "decides)",
    )
    add("--allowed", **_FILE, help="the only pairs at risk (sender, receiver)")
    add("--forbidden", **_FILE, help="pairs that are never at risk")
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


def _controls(add: Any) -> None:
    add(
        "--design",
        choices=["auto", "adaptive", "uniform", "rate"],
        help="auto (default) gives the fit on the whole risk set, for a large one by adaptive "
        "controls; uniform is the paper's; rate models when events happen, with an intercept",
    )
    add(
        "--controls",
        metavar="N",
        type=values.controls,
        help="for each event (default: 10, or 1 for the uniform design); 'all'; or a file (event, "
        "sender, receiver)",
    )
    add(
        "--cases",
        metavar="N",
        type=values.count_or_share,
        help="fit a random sample of the events, a number or a share such as 0.1; all events "
        "count as history",
    )
    add(
        "--strata",
        metavar="WHAT",
        type=values.file_or("sender", "receiver", "dyad", "type", "none"),
        **_MANY,
        help="what a control shares with its case: sender, receiver, dyad, type, or a file of "
        "groups; can be repeated (default: none, but sender for hyperevents)",
    )
    add("--start", metavar="TIME", type=values.number_or_text, help="earlier events are history")
    add("--end", metavar="TIME", type=values.number_or_text, help="later events get no set")


def _covariates(add: Any) -> None:
    add("--actor-attributes", **_FILE, **_MANY, help="its column x gives sender_x and receiver_x")
    add("--dyad-attributes", **_FILE, **_MANY, help="a table with sender and receiver")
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
    add("--assign", metavar="NAME=EXPRESSION", type=values.pair, **_MANY, help="name a covariate")


def _long_table(add: Any) -> None:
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


def _model(add: Any) -> None:
    add("--method", choices=["REML", "ML", "GCV"], help="(default: REML)")
    add(
        "--engine",
        choices=["auto", "structured", "binomial", "iterative"],
        help="iterative fits many random-effect levels fast, without gam (default: auto)",
    )
    add(
        "--store",
        metavar="PLACE",
        type=values.store,
        help="of the rows: auto (default), memory, disk, or the address of a Dask scheduler",
    )
    add(
        "--improve",
        metavar="BUDGET",
        type=values.at_least(1),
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
    add("--terms", metavar="TERM", type=values.term, nargs="+", help="test only these")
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
    add("--resamples", metavar="N", type=values.at_least(1), help="(default: 999)")
    add("--shape", action=BooleanOptionalAction, help="test each effect's shape (default: yes)")
    add(
        "--auxiliary",
        metavar="COVARIATE",
        **_MANY,
        help="test a covariate outside the model; can be repeated",
    )
    add("--draws", metavar="N", type=values.at_least(2), help="repeat on N new draws of controls")
    add(
        "--jobs",
        metavar="N",
        type=values.jobs,
        help="workers for --draws, --improve and chunks (default: all cores)",
    )
    add("--alpha", metavar="LEVEL", type=values.level, help="of the tests (default: 0.05)")
