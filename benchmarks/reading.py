"""Time and peak memory from a large Parquet or CSV file to a table with one control."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Result, Run, peak_megabytes, print_table, timed, uniform_sample

ACTORS = 10_000
PIECE = 1_000_000
# The format, the number of events, and whether the file has names and dates in place of numbers.
FILES = [
    ("csv", 5_000_000, False),
    ("csv", 5_000_000, True),
    ("parquet", 5_000_000, False),
    ("parquet", 5_000_000, True),
    ("parquet", 50_000_000, False),
    ("parquet", 50_000_000, True),
]


def log_pieces(size: int, actors: int, seed: int, named: bool = False) -> Iterator[pd.DataFrame]:
    """Yield a log of the kind of `random_log` in time order, a million events at a time."""
    rng = np.random.default_rng(seed)
    activity = np.exp(rng.normal(0, 0.5, actors))
    names = pd.Index([f"user{i}@example.org" for i in range(actors)])
    late = None  # replies that belong to the period of a later piece
    for first in range(0, size, PIECE):
        n = min(PIECE, size - first)
        sender = rng.choice(actors, n, p=activity / activity.sum())
        near = rng.integers(1, min(20, actors - 1) // 2 + 1, n) * rng.choice([-1, 1], n)
        step = np.where(rng.random(n) < 0.02, rng.integers(1, actors, n), near)
        receiver, time = (sender + step) % actors, rng.uniform(first, first + n, n) / actors
        reply = np.arange(1, n, 4)
        sender[reply], receiver[reply] = receiver[reply - 1], sender[reply - 1]
        time[reply] = time[reply - 1] + rng.exponential(0.5, len(reply))
        log = pd.DataFrame({"sender": sender, "receiver": receiver, "time": time})
        log = pd.concat([late, log]).sort_values("time", ignore_index=True)
        due = log["time"] < ((first + n) / actors if first + n < size else np.inf)
        log, late = log[due], log[~due]
        if named:
            millis = pd.to_timedelta((log["time"] * 86_400_000).astype(np.int64), unit="ms")
            log = log.assign(time=pd.Timestamp("2010-01-01") + millis)
            log = log.assign(sender=names[log["sender"]], receiver=names[log["receiver"]])
        yield log


def write_parquet(path: Path, size: int, actors: int, seed: int, named: bool = False) -> None:
    """Write the log of `log_pieces` with little memory."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    pieces = log_pieces(size, actors, seed, named)
    first = pa.Table.from_pandas(next(pieces), preserve_index=False)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(pa.Table.from_pandas(piece, preserve_index=False))


def write(path: Path, size: int, named: bool) -> Result:
    """Write a file in the format that its name says."""
    if path.suffix == ".parquet":
        write_parquet(path, size, ACTORS, 1, named)
    else:
        for i, piece in enumerate(log_pieces(size, ACTORS, 1, named)):
            piece.to_csv(path, mode="a" if i else "w", header=not i, index=False)
    return {"megabytes": path.stat().st_size / 1e6}


def read(path: Path) -> Result:
    """Read a file, sample, and describe the table."""
    import remgof_r as rg

    result: Result = {}
    with timed(result, "read"):
        events = rg.read_events(path)
    result["peak of reading"] = peak_megabytes()
    with timed(result, "sample"):
        data = uniform_sample(events, rng=1)
    result["text"] = f"{events!r}\n{data!r}"
    status = Path("/proc/self/status")  # only Linux has it
    held = status.read_text().split("VmRSS:")[1].split()[0] if status.exists() else "nan"
    return result | {"held": float(held) * 1024 / 1e6}


def main() -> None:
    """Print a row for each file. A file is deleted once it is measured."""
    run = Run(__doc__)
    rows = []
    for kind, size, named in FILES:
        columns = "names and dates" if named else "numbers"
        name = f"{kind} {size} {columns}"
        path = run.folder / f"{name}.{kind}"
        written = run.measure(f"write {name}", write, path, size, named)
        found = run.measure(f"read {name}", read, path)
        path.unlink(missing_ok=True)
        seconds = [f"{found[key]:.1f}" for key in ("read", "sample")]
        memory = [written["megabytes"], *(found[k] for k in ("peak of reading", "peak", "held"))]
        rows.append([kind, f"{size:,}", columns, *seconds, *(f"{mb:,.0f}" for mb in memory)])
    header = ["Format", "Events", "Columns", "Read (s)", "Sample (s)", "File (MB)"]
    print_table([*header, "Peak of reading (MB)", "Peak (MB)", "Held at the end (MB)"], rows)


if __name__ == "__main__":
    main()
