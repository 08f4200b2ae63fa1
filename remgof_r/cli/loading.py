"""From the files that `remgof fit` names to a case-control table."""

from argparse import Namespace
from typing import Any

import remgof_r as rg
from remgof_r.cli.console import announce
from remgof_r.cli.parser import EVENTS, FOR_LOGS, LAYOUT, RISK, SAMPLING, number_or_text
from remgof_r.files.choosing import MARK

_LONG = ("event", "case", "probability", "suffixes")


def given(args: Namespace, *names: str, **renamed: str) -> dict[str, Any]:
    """The options that were given, as keywords. `renamed` maps a keyword to its option."""
    options = dict(zip(names, names, strict=True)) | renamed
    return {k: value for k, name in options.items() if (value := getattr(args, name)) is not None}


def load(args: Namespace) -> rg.CaseControl:
    """Read the log, draw its controls, and add the covariates."""
    files = [args.file, *args.more_files]
    announce(f"Reading {args.file}" + (f" and {len(files) - 1} more" if args.more_files else ""))
    if args.more_files and (args.long or args.attribute_rows is not None):
        raise rg.DataError("--long and --attribute-rows read one file. Join the files first.")
    if args.long:
        return _with_covariates(_long_table(args), None, args)
    _refuse(args, _LONG, "is for a table of cases and controls. Add --long, or leave it out.")
    shared = given(args, *LAYOUT, "sheet") | _time(args)
    options = given(args, *EVENTS)
    for column, value in args.where or ():
        options.setdefault("where", {}).setdefault(column, []).append(value)
    people = None
    if args.attribute_rows is not None:
        people = rg.read_attributes(args.file, type=args.attribute_rows, **shared)
    elif args.actors == "attributes":
        raise rg.DataError("--actors attributes needs --attribute-rows. Add it, or give a file.")
    if args.actors == "attributes":
        options["actors"] = people
    events = rg.read_events(files if args.more_files else args.file, **shared, **options)
    announce(f"Drawing controls for {len(events):,} events (seed {args.rng})")
    rules = given(args, *RISK, loops="loops_at_risk")
    if args.undirected:
        _refuse(args, ("directed",), "contradicts --undirected. Give one of them.")
        rules["directed"] = False
    data = rg.sample(events, risk_set=rg.RiskSet(**rules), **given(args, "rng", *SAMPLING))
    return _with_covariates(data, people, args)


def _long_table(args: Namespace) -> rg.CaseControl:
    _refuse(args, FOR_LOGS, "is for an event log, and does not apply with --long. Leave it out.")
    if len(args.time or ()) > 1:
        raise rg.DataError("With --long, give --time once.")
    file = args.file if args.sheet is None else f"{args.file}{MARK}{args.sheet}"
    return rg.CaseControl.from_frame(file, **given(args, *_LONG), **_time(args))


def _time(args: Namespace) -> dict[str, Any]:
    if args.no_time:
        _refuse(args, ("time",), "contradicts --no-time. Give one of them.")
        return {"time": False}
    if not args.time:
        return {}
    return {"time": args.time[0] if len(args.time) == 1 else tuple(args.time)}


def _with_covariates(data: rg.CaseControl, people: Any, args: Namespace) -> rg.CaseControl:
    files = given(args, "series", "sequences", actors="actor_attributes", dyads="dyads")
    tables = [(kind, path) for kind, paths in files.items() for path in paths]
    if people is not None:
        tables.append(("actors", people))
    if not tables:
        _refuse(args, ("default",), "fills gaps in tables of attributes, but there is none.")
    defaults = {}  # by column; "" means all columns
    for text in args.default or ():
        name, _, value = text.partition("=") if "=" in text else ("", "", text)
        defaults[name] = value
    unused = set(defaults) - {""}
    for kind, table in tables:
        fills = _defaults(data, kind, table, defaults) if defaults else {}
        unused -= fills.keys()
        data = data.attach(**{kind: table}, default=fills or None)
    if unused:
        raise rg.DataError(f"--default names {min(unused)!r}, but no table has that column.")
    for name, expression in args.assign or ():
        data = data.assign(**{name: expression.strip()})
    return data


def _defaults(data: rg.CaseControl, kind: str, table: Any, texts: dict[str, str]) -> dict[str, Any]:
    """The defaults for one table's columns: a number for numbers, and a label as it was typed."""
    scope = data.attach(**{kind: table}).scope
    fills = {}
    prefix = "sender_" if kind == "actors" else ""
    for added in set(scope.names()) - set(data.scope.names()):
        name = added.removeprefix(prefix)
        if added.startswith(prefix) and (text := texts.get(name, texts.get(""))) is not None:
            fills[name] = number_or_text(text) if scope.frame()[added].dtype.kind == "f" else text
    return fills


def _refuse(args: Namespace, names: tuple[str, ...], problem: str) -> None:
    """Refuse the first of these options that was given."""
    for name in given(args, *names):
        raise rg.DataError(f"--{name.replace('_', '-')} {problem}")
