"""`remgof fit`: from a file to a verdict."""

import shlex
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import remgof_r as rg
from remgof_r.cli.console import announce, decoded, in_flags
from remgof_r.cli.loading import given, load
from remgof_r.cli.parser import paths_in
from remgof_r.design.formula import parse_formula
from remgof_r.diagnostics.gof import TermOptions
from remgof_r.files.writing import check_folder, staged
from remgof_r.installing import package_command
from remgof_r.report.findings import Settings, run_tests
from remgof_r.report.verdict import in_brief
from remgof_r.report.writing import FILES, PAGE, write_findings

SAVED = "fit.remgof"


def run(args: Namespace) -> None:
    """Fit, test and report. Options and data are checked before the fit, which can be slow."""
    out = check_folder(args.out, args.overwrite, (*FILES, SAVED))
    # Even --overwrite does not replace a file that the command reads.
    written = {(out / name).resolve() for name in (*FILES, SAVED)}
    for path in paths_in(args):
        if path.resolve() in written:
            raise rg.DataError(f"The output would replace {path}. Choose another --out.")
    parse_formula(args.formula)
    options = TermOptions.of(**given(args, "null", "weights", "variance", "n_resamples"))
    tests = given(args, "terms", "shape", "auxiliary", "draws", "alpha", "clustered", "n_jobs")
    if args.improve is not None and args.terms is not None:
        raise rg.DataError(
            "--improve changes the terms, so it cannot go with --terms. Leave one out."
        )
    settings = Settings(seed=args.rng, options=options, **tests)
    with _connected(args.store or "auto") as store:
        data = load(args)
        settings.check(args.formula, data)

        announce(f"Fitting {len(data):,} events")
        model = given(args, "method", "engine", "n_jobs")
        fit = rg.fit(args.formula, data, store=store, **model)
        search = None
        if args.improve is not None:
            announce("Searching for repairs")
            work = given(args, "n_jobs", "rng", budget="improve")
            search = rg.improve(fit, **work)
            fit = search.best
        findings = run_tests(fit, settings, announce)
    if search is not None:
        findings = replace(findings, improvement=search)
        print(f"{search}\n")
    command = shlex.join(["remgof", *args.words])
    findings = findings.made_by(command, args.warnings, partial(in_flags, args=args))
    announce("Writing the report")
    with staged(out, args.overwrite) as stage:
        write_findings(findings, stage, decoded(Path(args.file).name))
        fit.save(stage / SAVED)
    print(f"{in_brief(findings)}\n\nThe report is {out / PAGE}")


def _connected(place: str) -> AbstractContextManager[Any]:
    """Connect to a scheduler, if the place is its address."""
    if "://" not in place:
        return nullcontext(place)
    try:
        from distributed import Client
    except ImportError as error:
        command = package_command("distributed")
        raise rg.DataError(f"A cluster needs Dask. To install it: {command}") from error
    try:
        return Client(place, set_as_default=False)
    except (OSError, ValueError) as error:
        raise rg.DataError(
            f"No Dask scheduler answers at {place} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
