"""`python -m remgof_r` is the command `remgof`."""

from remgof_r.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
