"""How a table's sets are made from a log, kept so that they can be made again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.errors import DataError, is_count
from remgof_r.events.log import Log
from remgof_r.events.stream import AnyStream, HyperStream, Stream, in_role
from remgof_r.risk.adaptive import Adaptive
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import part_of
from remgof_r.risk.exposure import Period
from remgof_r.risk.hyper_members import AnyMembers, Codes, Hyperedges, HyperMembers, sets_with_cases
from remgof_r.risk.lookup import oriented, shifted
from remgof_r.risk.members import Dyads, Members, with_cases
from remgof_r.risk.modes import ROLES
from remgof_r.risk.sampler import MAX_ROWS, Draw, Sampler
from remgof_r.risk.strata import Strata
from remgof_r.risk.uniform import Uniform
from remgof_r.table.rows import Rows


@dataclass(frozen=True, eq=False)
class Plan:
    """The events to be explained, their risk set and strata, and the sampler of their controls."""

    log: Log
    risk: AtRisk
    risk_text: str
    strata: Strata
    positions: Ints  # in the log, of the events that are cases
    sampler: Sampler
    moments: RiskMoments
    after_end: int = 0  # the number of events later than `end=`
    not_sampled: int = 0  # the number of events that `cases=` left out
    period: Period | None = None  # of the observation, if the table is for a model of rates

    @cached_property
    def stream(self) -> AnyStream:
        """The events as the sampler sees them. Hyperevents of one pair each are dyads to it."""
        stream = self.log.stream
        if self.risk.of_senders:
            sender = in_role(stream, "sender")[0]
            return Stream(sender, sender, *stream[2:])
        if isinstance(stream, HyperStream) and self.members_of(stream).has_one(ROLES):
            return stream.split("pairs")
        return stream

    def members_of(self, codes: Codes | HyperStream) -> AnyMembers:
        """Give codes their labels."""
        stream, risk = self.log.stream, self.risk
        if isinstance(stream, Stream) or risk.of_senders:
            assert isinstance(codes, Dyads)
            return Members(
                codes, risk.actors, risk.types, risk.directed, of_senders=risk.of_senders
            )
        if isinstance(codes, Dyads):
            codes = Hyperedges.of(codes, risk.directed)
        edges = Hyperedges(codes.senders, codes.receivers, codes.type)
        return HyperMembers(edges, risk.actors, risk.types, stream.kind)

    def cases(self) -> AnyStream:
        """Return the events that are cases."""
        first, n = int(self.positions[0]), len(self.positions)
        consecutive = self.positions[-1] == first + n - 1
        cases = part_of(self.stream, slice(first, first + n) if consecutive else self.positions)
        if isinstance(cases, HyperStream):
            return cases
        sender, receiver = oriented(cases.sender, cases.receiver, self.risk.directed)
        return cases._replace(sender=sender, receiver=receiver)

    def with_cases(self, cases: Any, seed: int) -> Plan:
        """Keep a simple random sample of the cases: a number of them, or a share."""
        total = len(self.positions)
        if isinstance(cases, float | np.floating) and 0 < cases <= 1:
            cases = max(1, round(cases * total))
        if not is_count(cases):
            raise DataError(
                f"cases={cases!r} is not valid. Give a whole number from 1, such as cases=10000, "
                "or a share of the events, such as cases=0.1."
            )
        count = min(int(cases), total)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        positions = self.positions[np.sort(rng.choice(total, count, replace=False, shuffle=False))]
        moments = RiskMoments(self.risk, positions)
        return replace(self, positions=positions, moments=moments, not_sampled=total - count)

    def with_controls(self, controls: Any) -> Plan:
        """Ask for a number of controls, or for "all"."""
        if isinstance(self.sampler, Adaptive):
            if not is_count(controls):
                raise DataError(
                    "With design='adaptive', controls= must be a whole number from 1, such as 10. "
                    "For controls='all' or a table of controls, use design='uniform'."
                )
            if (rows := len(self.positions) * (int(controls) + 1)) > MAX_ROWS:
                raise DataError(
                    f"controls={controls} would give {rows:,} rows; the limit is {MAX_ROWS:,}. "
                    "Ask for fewer controls, or give a later start=."
                )
            return replace(self, sampler=Adaptive(int(controls)))
        if isinstance(controls, str) and controls == "all":
            return replace(self, sampler=Uniform(None))
        if not is_count(controls):
            raise DataError(
                f"controls={controls!r} is not valid. Give a whole number from 1, 'all', or a "
                "table with the columns event, sender and receiver."
            )
        return replace(self, sampler=Uniform(min(int(controls), 2**60)))

    def rows(self, draw: Draw) -> Rows:
        """Put each case before its controls, leaving out the cases that have none."""
        cases, positions, counts = self.cases(), self.positions, draw.counts
        if not counts.all():
            kept = np.flatnonzero(counts)
            cases, positions, counts = part_of(cases, kept), positions[kept], counts[kept]
        join: Any = with_cases if isinstance(cases, Stream) else sets_with_cases
        sizes, members = shifted(counts, 1), self.members_of(join(cases, counts, draw.controls))
        log, moments = self.log, self.moments
        return Rows(
            sizes, cases.time, cases.tick, members, positions, log, log.clock, moments=moments
        )
