"""The command `remgof`. A command's work is imported only when it runs, so help is instant."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from remgof_r.cli.console import complain, decoded, shown_warnings, tolerate_any_encoding
from remgof_r.cli.parser import build_parser
from remgof_r.errors import RemgofError
from remgof_r.files.writing import check_folder

_INTERRUPTED = 130  # as shells report SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A rejected model is a result, not a failure."""
    words = list(sys.argv[1:] if argv is None else argv)
    tolerate_any_encoding()
    args = build_parser().parse_args(words)
    args.words = words
    vars(args).update({name: decoded(value) for name, value in vars(args).items()})
    module, function = args.run.split(":")
    try:
        with shown_warnings(args) as args.warnings:
            status: int | None = getattr(import_module(f"remgof_r.{module}"), function)(args)
            sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        warnings.filterwarnings("ignore", module="joblib")  # it would count the cancelled tasks
        print("\nremgof: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # `remgof ... | head`
        return 1
    except RemgofError as error:
        problem = str(error)
    except OSError as error:
        named = error.filename is not None and error.strerror
        problem = f"{error.filename}: {error.strerror}." if named else str(error)
    except MemoryError:
        problem = "Out of memory. Use fewer events, controls or coefficients."
    finally:
        try:
            sys.stdout.flush()
        except OSError:  # a closed pipe or a full disk; the flush at exit would fail again
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    complain("error", problem, args)
    return 1


def emails(args: Namespace) -> None:
    """`remgof paper emails`."""
    out = check_folder(args.out, args.overwrite)
    from remgof_r.paper.emails import run

    run(out, seed=args.rng, n_jobs=args.n_jobs)


def simulations(args: Namespace) -> None:
    """`remgof paper simulations`. If the folder already holds replicates, the run resumes."""
    resumed = (args.out.expanduser() / "replicates.jsonl").is_file()
    out = check_folder(args.out, args.overwrite or resumed)
    from remgof_r.paper.simulations import run

    run(out, replicates=args.replicates, seed=args.rng, n_jobs=args.n_jobs, studies=args.studies)


def doctor(_: Namespace) -> int:
    """`remgof doctor`."""
    from remgof_r.doctor import run

    return run()
