"""The class `CaseControl`, and the function `sample`."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from remgof_r.api.events import Events
from remgof_r.api.front import Front, front_of, record_of
from remgof_r.api.risk_set import RiskSet, rules_of
from remgof_r.arrays import Seed
from remgof_r.errors import DataError, listing
from remgof_r.table.intervals import refined
from remgof_r.table.long_frame import read_long
from remgof_r.table.rows import RESERVED
from remgof_r.table.sampling import SamplingDesign, sampled
from remgof_r.table.table import Table

_SEED = 0  # of the table for a log that is fitted directly


class CaseControl(Front[Table]):
    """Sampled risk sets in time order, each an event (the case) with its controls.

    Make one with `sample` or `CaseControl.from_frame`. It never changes: `assign` and `attach`
    return a new table. `len(data)` is the number of events that have a set.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> log = pd.DataFrame({"sender": list("abc"), "receiver": list("baa"), "time": [1, 2, 3]})
    >>> len(rg.sample(rg.Events(log), controls=2, rng=1))
    3
    """

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a table with sample(events) or CaseControl.from_frame(frame).")

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        event: str = "event",
        case: str = "case",
        time: str = "time",
        probability: str | None = None,
        suffixes: Sequence[str] | None = None,
    ) -> Self:
        """Read a table made elsewhere, with a row for each member of a set, or for each set.

        Parameters
        ----------
        frame : table or path
            Rows in any order. Columns not named below are covariates; `sender` and `receiver`
            are optional, and together define `dyad`.
        event : str, default "event"
            The column that says to which set a row belongs.
        case : str, default "case"
            The column that marks the one case of each set: 0 and 1, booleans, or these as text.
        time : str, default "time"
            The column with the set's time or date. Sets with one time are simultaneous.
        probability : str, optional
            For controls not drawn uniformly: the column with the probability of drawing this
            set, had this row been the case. Only its ratios within a set matter. By default it is
            `sampling_probability`, if the table has that column.
        suffixes : sequence of str, optional
            For a wide table, with one row for each set: the ending of the case's columns, then that
            of each control's. With ("1", "2"), `x1` and `x2` become `x`. Usual ones are detected.

        Returns
        -------
        CaseControl
            The sets in time order, each with its case first.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> long = pd.DataFrame({"event": 7, "case": [0, 1], "time": 2.5, "x": [0.3, 0.8]})
        >>> rg.CaseControl.from_frame(long).to_frame()
           event  case  time    x
        0      7     1   2.5  0.8
        1      7     0   2.5  0.3
        """
        return front_of(cls, read_long(frame, event, case, time, probability, suffixes))

    def assign(self, /, **covariates: Any) -> Self:
        """Return a new table with further covariates. Each may use those before it.

        Parameters
        ----------
        **covariates : str or array_like or callable or CustomStatistic
            An expression as in a formula; one value for each row of `to_frame()`; a function that
            takes that frame and returns such values; or a statistic of your own. All except arrays
            are computed again for new controls and for predictions. After `from_frame`, a series
            computed from the original frame is put in the table's order.

        Returns
        -------
        CaseControl
            A table with the same rows and the new covariates.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> log = pd.DataFrame({"sender": list("ab"), "receiver": list("ba"), "time": [1, 2]})
        >>> data = rg.sample(rg.Events(log)).assign(reply="reciprocity(form='indicator')")
        >>> data.to_frame()["reply"].tolist()
        [0.0, 0.0, 1.0, 0.0]
        """
        table = self._record
        for name, given in covariates.items():
            table = refined(table.assigned(name, given))
        return front_of(type(self), table)

    def attach(
        self, *, actors: Any = None, dyads: Any = None, series: Any = None, default: Any = None
    ) -> Self:
        """Return a new table with covariates looked up in tables of actors, dyads or times.

        In a table with a column `time`, the value for an event is the last one strictly before
        it; an empty time means from the beginning. A missing value is an error only if a formula
        needs it for a case or a control. A path like "study.xlsx::staff" names a table in a file.

        Parameters
        ----------
        actors : table or path, optional
            With `actor` (or else the first column) as its key. A column x becomes `sender_x` and
            `receiver_x`, and formulas can use `same(x)` and `difference(x)`. For a two-mode log,
            a table whose first column is `sender` or `receiver` describes that mode only.
        dyads : table or path, optional
            With `sender` and `receiver` as its key. Its other columns keep their names. Or a
            square matrix with senders in its rows; ``{"distance": matrix}`` gives it a name.
        series : table or path, optional
            With `time` as its key: values that all dyads share, for use in interactions.
        default : scalar or mapping, optional
            The value to use where a table has none: one for all columns, or one for each by name.

        Returns
        -------
        CaseControl
            A table with the same rows and the new covariates.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> log = pd.DataFrame({"sender": ["a"], "receiver": ["b"], "time": [1]})
        >>> staff = pd.DataFrame({"actor": ["a", "b"], "age": [30, 45]})
        >>> data = rg.sample(rg.Events(log)).attach(actors=staff)
        >>> data.assign(gap="difference(age)").to_frame().iloc[:, 3:]
          sender receiver  sender_age  receiver_age   gap
        0      a        b        30.0          45.0 -15.0
        1      b        a        45.0          30.0  15.0
        """
        given = {"actors=": actors, "dyads=": dyads, "series=": series}
        tables = {what: table for what, table in given.items() if table is not None}
        return front_of(type(self), refined(self._record.attached(tables, default)))

    def to_frame(self) -> pd.DataFrame:
        """Return the long frame: one row for each case and each control.

        Returns
        -------
        pandas.DataFrame
            `event` (the position in the log), `case` (1 or 0), `time`, `sender`, `receiver`, then
            the event type if there is one, the log's other columns, and the added covariates.
            Hyperevents have tuples in `receivers`, `senders` or `participants`, and their `size`.
            An adaptive table ends with `sampling_probability`, which `from_frame` reads.
            A table of rates has no `event` and none of the log's other columns. Its `case` counts
            the row's events, and its last column is `exposure`: the time at risk that it stands
            for. A column of the log that has the name of one of these gets the suffix `_original`.

        Examples
        --------
        >>> import pandas as pd
        >>> import remgof_r as rg
        >>> log = pd.DataFrame({"sender": ["a"], "receiver": ["b"], "time": [1]})
        >>> rg.sample(rg.Events(log)).to_frame()
           event  case  time sender receiver
        0      0     1   1.0      a        b
        1      0     0   1.0      b        a
        """
        return self._record.frame()

    def __len__(self) -> int:
        return self._record.sets.n_events

    def __repr__(self) -> str:
        facts = self._record.facts()
        others = [name for name in self._record.scope.names() if name not in RESERVED]
        if others:
            facts["covariates"] = listing(others, 12).replace("'", "")
        width = max(map(len, facts))
        lines = [f"  {name:<{width}}  {fact}" for name, fact in facts.items()]
        kind = "sets" if self._record.exposure is None else "events"
        title = f"CaseControl: {len(self):,} {kind}, {self._record.rows.size:,} rows"
        return "\n".join([title, *lines])


def sample(
    events: Events,
    *,
    design: SamplingDesign = "auto",
    controls: Any = None,
    cases: int | float | None = None,
    risk_set: RiskSet | None = None,
    strata: Any = None,
    start: Any = None,
    end: Any = None,
    rng: Seed = None,
) -> CaseControl:
    """Pair each event with controls: events that could have happened then, but did not.

    Controls are drawn from the dyads at risk. Another event at the same instant is still at risk,
    and so can be a control. Controls never enter the history. The controls of a hyperevent are
    sets of its size.

    Parameters
    ----------
    events : Events
        The event log.
    design : {"auto", "adaptive", "uniform", "rate"}
        "auto" takes the whole risk set where that is as cheap, and otherwise "adaptive": `fit` then
        draws the controls from its own model, and so estimates the fit on the whole risk set.
        "uniform" is the paper's design. It draws without replacement among the dyads other than the
        case, and its estimates depend on the controls. "rate" is for models of when events happen,
        with an intercept: `fit` draws base points, which are dyads at moments without an event.
    controls : int or "all" or table or path, optional
        The number of controls, or the mean number of base points, for each event. By default it is
        10, and 1 for "uniform". A fit takes more adaptive ones where a random effect needs them.
        "all" is the whole risk set, and for rates the exact likelihood of intervals. A table with
        `event` (the position in the log, from 0), `sender`, `receiver` and optionally `type` is
        used as given, and events without a row in it are history only. For hyperevents, it has the
        actors of each control in one cell of `receivers` or `participants`; `sender` is optional.
    cases : int or float, optional
        Give a set to only so many events, chosen at random. A float up to 1 is a share of the
        events. All events still count as history. By default every event gets a set.
    risk_set : RiskSet, optional
        Who is at risk when. By default, every ordered pair of two different actors who are present.
    strata : str or mapping or table or list, optional
        What a control shares with its case: "sender", "receiver", "type" or "dyad"; the groups of
        both actors, given a mapping from actor to group; the group of one of them, given a table
        with `sender` or `receiver` and a group; or the group of the dyad, given a table with
        both. Each stratum has a baseline hazard of its own. For hyperevents with a sender, the
        default is "sender", and "none" draws the senders too.
    start : number or date, optional
        Events before this time are history only. For rates, the observation starts here; by default
        it starts at the first event, which is then history only.
    end : number or date, optional
        Events after this time get no set. They stay in the log, for predictions at later times.
        For rates, the observation ends here; by default at the log's closing row or its last event.
    rng : int or numpy.random.Generator, optional
        The seed. Without it one is drawn; the table shows the seed that repeats it.

    Returns
    -------
    CaseControl
        One set for each event that has a control.

    Notes
    -----
    This is nested case-control sampling. Let a set hold the case and m controls. Given the set, the
    probability that member j is the case is

        p_j = exp(eta_j) / sum_k exp(eta_k),

    where eta is the log hazard. The baseline hazard cancels, and so does the probability of drawing
    a uniform set. If the model is exactly right, every m estimates the same effects. If not, the
    estimates depend on m, and a few uniform controls can be far from the whole risk set.

    Adaptive controls are drawn with replacement, and the case can be among them. The log
    probability of the draw is an offset in eta. Until a model is fitted, about half of them are
    dyads of earlier events.

    Base points have a known rate rho on all that is at risk. A point of the pooled process is an
    event with the probability h / (h + rho), where h is its hazard. So the fit is a logistic
    regression with the offset -log(rho), and its intercept is the log baseline rate. A fit makes
    rho proportional to its own hazard, and so estimates the exact likelihood.

    References
    ----------
    - Borgan, Ø., Goldstein, L. and Langholz, B. (1995). Methods for the analysis of sampled cohort
      data in the Cox proportional hazards model. *The Annals of Statistics* 23, 1749-1778.
    - Boschi, M. and Wit, E. C. (2024). Goodness of fit of relational event models.
      arXiv:2407.08599.
    - Hanley, J. A. and Miettinen, O. S. (2009). Fitting smooth-in-time prognostic risk functions
      via logistic regression. *The International Journal of Biostatistics* 5.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> log = pd.DataFrame({"sender": list("abc"), "receiver": list("baa"), "time": [1, 2, 3]})
    >>> rg.sample(rg.Events(log), strata="sender", start=2, rng=1).to_frame()
       event  case  time sender receiver
    0      1     1   2.0      b        a
    1      1     0   2.0      b        c
    2      2     1   3.0      c        a
    3      2     0   3.0      c        b
    """
    if not isinstance(events, Events):
        raise DataError(
            f"sample needs an event log, not {type(events).__name__}. "
            "Make one with Events(frame) or read_events(path)."
        )
    rules = rules_of(risk_set)
    table = sampled(record_of(events), rules, design, controls, cases, strata, start, end, rng)
    return front_of(CaseControl, table)


def table_of(data: CaseControl | Events) -> Table:
    """Return the record of a table. A log gets the default table, with a fixed seed."""
    if isinstance(data, Events):
        data = sample(data, rng=_SEED)
    if not isinstance(data, CaseControl):
        raise DataError(
            f"The data must be Events or a CaseControl, not {type(data).__name__}. Make a log with "
            "Events(frame), or wrap a table of cases and controls with "
            "CaseControl.from_frame(frame)."
        )
    return record_of(data)
