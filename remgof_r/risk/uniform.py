"""Drawing controls uniformly and without replacement."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream
from remgof_r.files.pieces import release_memory
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import Candidates, batches
from remgof_r.risk.lookup import oriented, shifted
from remgof_r.risk.members import Dyads
from remgof_r.risk.sampler import MAX_ROWS, Draw
from remgof_r.risk.strata import Strata

_CELLS = 1_000_000  # candidates looked at in one step

_Picks = Iterator[tuple[Ints, Ints]]  # events, and the numbers of their chosen candidates


def every_candidate(batch: Candidates, events: Ints, *, case_too: bool = False) -> _Picks:
    """List all possible controls of some events, a few whole events at a time."""
    group = np.cumsum(batch.size[events]) // _CELLS
    for some in np.split(events, np.flatnonzero(np.diff(group)) + 1):
        size = batch.size[some]
        event = np.repeat(some, size)
        number = np.arange(len(event)) - np.repeat(np.cumsum(size) - size, size)
        possible = batch.possible(event, number, case_too=case_too)
        yield event[possible], number[possible]


def _picks(batch: Candidates, wanted: Ints, rng: np.random.Generator) -> _Picks:
    """Try a few random candidates for each event, twice as many on failure, and finally all.

    No step favours one possible control over another, so every subset is equally likely. An
    event's cost depends on the share of its candidates that are at risk, not on their number.
    """
    same = wanted.min() == wanted.max()
    for count in (wanted[:1] if same else np.unique(wanted)).tolist():
        pending = np.flatnonzero(wanted == count)
        tries = 1 if count == 1 else count + count // 8 + 2
        while len(pending):
            few = batch.size[pending] <= 2 * tries
            if few.any():
                for event, number in every_candidate(batch, pending[few]):
                    order = np.lexsort((rng.random(len(event)), event))
                    kept = order[np.arange(len(event)) - np.searchsorted(event, event) < count]
                    yield event[kept], number[kept]
                pending = pending[~few]
            failed = [pending[:0]]
            step = max(1, _CELLS // tries)
            for first in range(0, len(pending), step):
                some = pending[first : first + step]
                enough, number = _try(batch, some, count, tries, rng)
                yield np.repeat(some[enough], count), number[enough].ravel()
                failed.append(some[~enough])
            pending = np.concatenate(failed)
            tries = max(2 * tries, 8)


def _try(
    batch: Candidates, events: Ints, count: int, tries: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Return which events found `count` distinct controls in `tries` draws, and those controls."""
    size = batch.size[events, None]
    number = rng.integers(size[0, 0] if (size == size[0]).all() else size, size=(len(size), tries))
    if tries == 1:
        return batch.possible(events, number[:, 0]), number  # type: ignore[return-value]
    number.sort(axis=1)
    good = batch.possible(events[:, None], number)
    good[:, 1:] &= number[:, 1:] != number[:, :-1]
    chosen = np.argsort(rng.random(number.shape) - good, axis=1)[:, :count]
    return good.sum(axis=1) >= count, np.take_along_axis(number, chosen, axis=1)


def _check_size(events: Stream, risk: AtRisk, strata: Strata, wanted: Ints | None) -> None:
    most = np.concatenate([batch.most_at_risk() for batch in batches(events, risk, strata)])
    rows = (most if wanted is None else np.minimum(most, wanted + 1)).sum(dtype=float)
    if rows > MAX_ROWS:
        asked = "'all'" if wanted is None else f"{wanted.max()}"
        fitting = MAX_ROWS // len(most) - 1
        sampled = f"Sample at most {fitting:,} controls per event" if fitting > 0 else "Use start="
        raise DataError(
            f"controls={asked} would give up to {rows:,.0f} rows for {len(most):,} events "
            f"({rows * 8 / 1e9:,.1f} GB, and as much again for each covariate); the limit is "
            f"{MAX_ROWS:,}. {sampled}. Without design= and controls=, a fit gives nearly the "
            "estimates of all. Strata or a narrower risk set also help."
        )


def with_cases(cases: Stream, counts: Ints, controls: Dyads) -> Dyads:
    """Put each case before its `counts` controls."""
    is_case = np.zeros(len(counts) + len(controls.sender), dtype=bool)
    ends = counts + 1
    is_case[:1] = is_case[np.cumsum(ends, out=ends)[:-1]] = True
    del ends

    def merged(of_cases: Ints | None, of_controls: Ints | None) -> Any:
        if of_cases is None or of_controls is None:
            return None
        codes = np.empty(len(is_case), dtype=np.int32)
        codes[is_case] = of_cases
        codes[~is_case] = of_controls
        return codes

    return Dyads(*map(merged, (cases.sender, cases.receiver, cases.type), controls))


def draw_dyads(
    controls: int | Ints | None,
    cases: Stream,
    risk: AtRisk,
    strata: Strata,
    rng: np.random.Generator,
) -> Draw:
    """Draw so many controls for each case, or all. Where fewer are at risk, take all of them."""
    wanted = None if controls is None else np.broadcast_to(controls, len(cases.time))
    if wanted is None or wanted.sum(dtype=float) + len(wanted) > MAX_ROWS:
        _check_size(cases, risk, strata, wanted)
    counts = np.empty(len(cases.time), dtype=np.int64)
    drawn = []
    done = 0
    most = len(risk.actors) ** 2 if wanted is None else int(wanted.max())
    for batch in batches(cases, risk, strata, max(64, _CELLS // (most + 3))):
        n = len(batch.size)
        if wanted is None:
            picks = list(every_candidate(batch, np.arange(n)))
        else:
            picks = list(_picks(batch, wanted[done : done + n], rng))
        event, number = (np.concatenate(part) for part in zip(*picks, strict=True))
        order = np.argsort(event, kind="stable")
        drawn.append(batch.dyads(event[order], number[order]))
        counts[done : done + n] = np.bincount(event, minlength=n)
        done += n
    sender = np.concatenate([part.sender for part in drawn])
    receiver = np.concatenate([part.receiver for part in drawn])
    kinds = [part.type.astype(np.int32) for part in drawn if part.type is not None]
    kind = np.concatenate(kinds) if kinds else None
    if len(drawn) > 1:
        drawn.clear()
        release_memory()
    return Draw(shifted(counts, 0), Dyads(*oriented(sender, receiver, risk.directed), kind))
