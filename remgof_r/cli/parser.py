"""The commands and their options."""

from __future__ import annotations

from argparse import ArgumentParser, _SubParsersAction
from pathlib import Path
from typing import Any

from remgof_r._version import __version__
from remgof_r.cli import values
from remgof_r.cli.fit_options import add_fit_options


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
    fit.add_argument("file", metavar="FILE", type=values.file_or(), help="the event log")
    fit.add_argument("--formula", required=True, help='such as "s(reciprocity()) + re(sender)"')
    _output(fit, "cli.fit:run")
    _seed(fit, 0, "for controls and resampling (default: 0)")
    add_fit_options(fit)

    demo = _command(commands, "demo", "Test a wrong and a right model on a simulated log.")
    _output(demo, "cli.demo:run")
    _seed(demo, 1, "for the log and its controls (default: 1)")

    paper = _command(commands, "paper", "Reproduce the paper of Boschi and Wit.")
    parts = paper.add_subparsers(title="parts", metavar="PART", required=True)
    emails = _command(parts, "emails", "Analyse the emails of the manufacturing company.")
    _output(emails, "cli.commands:emails")
    _seed(emails, None, "draw fresh controls (default: the published ones)")
    studies = _command(parts, "simulations", "Run the simulation studies, or resume them.")
    _output(studies, "cli.commands:simulations")
    _seed(studies, 1, "for all replicates (default: 1)")
    _number(studies, "--replicates", values.at_least(1), 500, "(default: 500)")
    studies.add_argument("--studies", metavar="NAME", nargs="+", help="(default: all)")
    for part in (emails, studies):
        _number(part, "--jobs", values.jobs, -1, "workers (default: all cores)")

    doctor = _command(commands, "doctor", "Check the installation, and say how to fix it.")
    doctor.set_defaults(run="cli.commands:doctor")
    return parser


def _command(
    commands: _SubParsersAction[ArgumentParser], name: str, purpose: str
) -> ArgumentParser:
    # Abbreviations would break scripts whenever an option is added.
    return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)


def _output(parser: ArgumentParser, run: str) -> None:
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="the output folder")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")
    parser.set_defaults(run=run)


def _seed(parser: ArgumentParser, default: int | None, purpose: str) -> None:
    _number(parser, "--seed", values.at_least(0), default, purpose)


def _number(parser: ArgumentParser, name: str, read: Any, default: int | None, text: str) -> None:
    parser.add_argument(name, metavar="N", type=read, default=default, help=text)
