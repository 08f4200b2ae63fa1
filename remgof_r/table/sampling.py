"""Making a case-control table from an event log, and other tables and rows from its plan."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints, Seed, changed
from remgof_r.covariates.scaling import RiskMoments
from remgof_r.errors import DataError, check_choice, listing, warn
from remgof_r.events.actor_sets import taken_runs
from remgof_r.events.log import END, START, Events
from remgof_r.events.sequences import SEQUENCE, count_of
from remgof_r.events.several import ONE_OR_SEVERAL
from remgof_r.events.side_tables import is_path
from remgof_r.events.times import to_time
from remgof_r.progress import with_progress
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.inferred import ALWAYS, with_turnover
from remgof_r.risk.moments import check_phases, grid_step, ticks_at
from remgof_r.risk.ongoing import with_ongoing
from remgof_r.risk.population import Uniform, population_type
from remgof_r.risk.rules import RiskSet, rules_of
from remgof_r.risk.strata import strata_of
from remgof_r.seeds import seed_of
from remgof_r.table.frames import given_controls
from remgof_r.table.lifting import new_scope
from remgof_r.table.observation import Observation
from remgof_r.table.plan import Plan
from remgof_r.table.rates import RatePlan
from remgof_r.table.rows import Rows, RowsAfterLog
from remgof_r.table.table import CaseControl

SamplingDesign = Literal["auto", "uniform", "adaptive", "rate"]
_SEED = 0  # of the table for a log that is fitted directly


@with_progress("Sampling")
def sample(
    events: Events,
    *,
    outcome: Literal["start", "end"] = "start",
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
    outcome : {"start", "end"}
        For events that last: explain which pair starts next, among those without an ongoing event,
        or which of the ongoing events ends next. With ``design="rate"``, also when.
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
        both; or a column of the log. Each stratum has a baseline hazard of its own. Sequences are
        always strata. For hyperevents with a sender, the default is "sender", and "none" draws the
        senders too.
    start : number or date or mapping, optional
        Events before this time are history only. For rates, the observation starts here; by default
        it starts at the first event, which is then history only. For sequences it is a time on
        their own clocks, or a mapping from each sequence to such a time.
    end : number or date or mapping, optional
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
    check_choice("design", design, get_args(SamplingDesign))
    check_choice("outcome", outcome, (START, END))
    is_all = isinstance(controls, str) and controls == "all"
    is_table = not is_all and (not pd.api.types.is_scalar(controls) or is_path(controls))
    _check_controls(design, is_all, is_table, cases)
    if is_table and rules.presence is None and rules.spells is None:
        rules = changed(rules, presence=ALWAYS)  # whoever chose the controls decided on that
    events = events.explaining(outcome, rules.directed is not False)
    plan = make_plan(events, rules, strata, start, end, is_rate=design == "rate").among_present()
    _check_groups(plan)
    if is_table:
        plan, given = given_controls(plan, controls)
        plan.population.check(plan.positions)
        rows, sets = plan.with_draw(given)
        return CaseControl(scope=new_scope(rows), outcome=sets, plan=plan, given=True)
    plan.population.check(plan.positions)  # all of them, so that no error depends on rng
    seed = seed_of(rng)
    if cases is not None:
        plan = plan.with_cases(cases, seed)
    if controls is not None:
        plan = plan.with_controls(controls, is_adaptive=design != "uniform")
    elif design != "uniform":
        plan = plan.with_default_controls(may_list=design == "auto")
    table = _draw_table(plan, seed)
    # Where actors enter one by one, the first events often have no rival. The table counts them.
    if table.without_control and not plan.not_present and events.event_of is None:
        alone = np.setdiff1d(plan.positions, table.outcome.events, assume_unique=True)
        warn(
            f"{len(alone):,} event(s) have no possible control, and count as history only: "
            f"event {listing(alone)}."
        )
    return table


def table_of(data: CaseControl | Events) -> CaseControl:
    """Read the argument `data`. A log gets the default table, with a fixed seed."""
    if isinstance(data, Events):
        data = sample(data, rng=_SEED)
    if not isinstance(data, CaseControl):
        raise DataError(
            f"The data must be Events or a CaseControl, not {type(data).__name__}. Make a log with "
            "Events(frame), or wrap a table of cases and controls with "
            "CaseControl.from_frame(frame)."
        )
    return data


def table_to_fit(data: CaseControl | Events) -> CaseControl:
    """Like `table_of`, but it draws no adaptive controls: the fit would not read them."""
    if not isinstance(data, Events):
        return table_of(data)
    table = sample(data, design="uniform", rng=_SEED)
    table = replace(table, plan=table.required_plan().with_default_controls(may_list=True))
    return table if table.is_adaptive else redraw(table, _SEED)


def _check_controls(design: SamplingDesign, is_all: bool, is_table: bool, cases: Any) -> None:
    if design == "adaptive" and (is_all or is_table):
        raise DataError(
            "With design='adaptive', controls= must be a whole number from 1, such as 10. "
            "For controls='all' or a table of controls, leave out design=."
        )
    if design == "rate" and is_table:
        raise DataError(
            "With design='rate', controls= takes the number of base points for each event, or "
            "'all'."
        )
    if design == "rate" and is_all and cases is not None:
        raise DataError("The exact likelihood needs the intervals of all events. Leave out cases=.")
    if is_table and cases is not None:
        raise DataError(
            "A table of controls already chooses the cases: events without a row in it are "
            "history only. Leave out cases=."
        )


def _check_groups(plan: Plan) -> None:
    """Ask what it means if the log's actors fall into groups that never meet."""
    if plan.log.n_groups < 2:
        return
    problem = f"The actors fall into {plan.log.n_groups:,} groups with no event between them"
    strata = plan.strata
    if not (strata.receiver.any() or strata.dyads or plan.risk.allowed or plan.risk.forbidden):
        raise DataError(f"{problem}. {ONE_OR_SEVERAL}")
    warn(f"{problem}, but turn-taking and scalings run through all of them. {ONE_OR_SEVERAL}")


def make_plan(
    log: Events, rules: RiskSet, strata: Any, start: Any, end: Any, is_rate: bool = False
) -> Plan:
    """Choose the events to explain, their risk set and strata. The plan draws one control."""
    if log.outcome == END:
        rules = rules.for_endings()
    population = population_type(log.stream, rules.of_senders)
    if is_rate:
        population.check_rates()
    rules, strata = population.settings(log.stream, rules.for_sequences(log.sequences), strata)
    observation = Observation.of(log, start, end, is_rate)
    n_seen = observation.n_seen  # later events must not decide on the risk set
    risk, text = _risk_set(log, rules.for_log(log, n_seen), observation)
    period = observation.period() if is_rate else None
    positions = observation.cases(is_rate)
    if risk.history_types is not None:
        positions = positions[risk.is_modelled(log.stream)[positions]]
    if not len(positions):
        raise DataError(
            "All events from start= to end= have a type in history_types=, so none is a case. "
            "Choose a longer period, or fewer history types."
        )
    strata = strata_of(strata, risk, log)
    if is_rate:
        if set(strata.names) - {SEQUENCE}:
            raise DataError(
                "A stratum has a baseline that is not estimated, so strata= cannot go with "
                "design='rate'. Give the groups a term instead, such as re(sender) or "
                "s(time, by=type)."
            )
        strata = Strata.none(risk)
        risk = replace(risk, observed=observation.of_actors())
    text += population.of(log.stream, slice(1), risk, strata).describe()
    moments = RiskMoments(risk, positions)
    plan = Plan(log, risk, text, strata, positions, Uniform(1), moments, len(log) - n_seen)
    if len(observation.end) > 1:
        plan = replace(plan, own_ends=np.nan_to_num(observation.end, nan=np.inf))
    if period is None:
        return plan
    step = grid_step(log.stream.time[:n_seen])
    if plan.own_ends is not None:
        check_phases(log.stream.time, log.sequence, step)
    return RatePlan(**vars(plan), period=period, grid_step=step)


def _risk_set(log: Events, rules: RiskSet, observation: Observation) -> tuple[AtRisk, str]:
    """Resolve the rules, and describe the result."""
    risk = rules.resolve(log.actors, log.types, log, observation.n_seen)
    if rules.two_mode and not log.two_mode and (loops := log.dropped.get("loops")):
        warn(
            f"{loops:,} row(s) of the log were dropped as self-loops. If they join a sender and a "
            "receiver who only share a label, read the log with two_mode=True to keep them."
        )
    text = rules.describe()
    if rules.leaves_presence_to(log):
        risk, presence = with_turnover(risk, log.stream, rules.presence, observation.is_seen)
        text = f"{changed(rules, presence=None).describe()}, {presence}"
    if rules.of_senders:
        risk = risk.for_senders()
    elif risk.loops:
        text += ", with self-loops"
    if len(risk.kinds) > 1:
        text += f", {len(risk.kinds)} event types"
    if log.outcome == END:
        text = "the ongoing events"
    elif log.event_of is not None and not rules.of_senders:
        text += ", no pair during its event"
    return with_ongoing(risk, log, rules.exclusive), text


def _draw_table(plan: Plan, rng: Seed) -> CaseControl:
    """Draw the controls with the plan's sampler."""
    seed = seed_of(rng)
    # A stream of its own: the user may have simulated the log with the same seed.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(5,)))
    rows, outcome = plan.draw(rng)
    return CaseControl(
        scope=new_scope(rows),
        outcome=outcome,
        plan=plan,
        seed=seed if plan.is_random or plan.default_controls else None,
        without_control=len(plan.positions) - outcome.n_events,
    )


def redraw(table: CaseControl, rng: Seed, controls: Any = None) -> CaseControl:
    """Draw new controls with the same options, and add the same covariates to them."""
    plan = table.required_plan("New controls cannot be drawn")
    for covariate in table.scope.covariates:
        if covariate.definition is None:
            raise DataError(
                f"New controls cannot be drawn: {covariate.name!r} was assigned as plain "
                "values, which belong to the old ones. Assign it as an expression or a "
                "function of the long frame, or attach it as a table."
            )
    if controls is not None:
        is_whole = plan.sampler.controls is None  # only adaptive controls give its estimates
        plan = plan.with_controls(controls, table.is_adaptive or is_whole)
    drawn = _draw_table(plan, rng)
    return replace(drawn, scope=table.scope.repeated_on(drawn.scope))


def subset(table: CaseControl, sets: Ints) -> CaseControl:
    """Take the sets at these sorted positions. The other events stay in the history."""
    taken = taken_runs(table.outcome.start, sets)[1]
    # A part may lack a label that a formula names, so it keeps the levels of the whole.
    scope = new_scope(table.rows.take(sets, taken), table.scope)
    for covariate in table.scope.covariates:
        values = covariate.values[taken] if covariate.is_available() else None
        scope = scope.defining(covariate.name, covariate.definition, values, covariate)
    outcome = table.outcome.take(sets)
    if (plan := table.plan) is not None:
        left_out = round(plan.not_sampled * outcome.n_events / len(table))
        plan = replace(plan, positions=outcome.events, not_sampled=left_out)
    return replace(table, scope=scope, outcome=outcome, plan=plan, without_control=0, source=None)


def rows_at_risk(table: CaseControl, time: Any, sender: object) -> Rows:
    """List the dyads at risk at a time, or just after the observation, in every stratum."""
    plan = table.required_plan("The dyads at risk cannot be listed")
    given = None if time is None else to_time(time, plan.log.clock, "time=")
    if given is not None and (len(given) != 1 or not np.isfinite(given[0])):
        raise DataError("time= takes one finite time or date.")
    moment, is_after_log = plan.forecast_time(given)
    log = plan.log
    moment = np.broadcast_to(moment, count_of(log.sequences))
    tick = ticks_at(log.stream, np.nextafter(moment, np.inf) if is_after_log else moment)
    risk = plan.risk_known_before(int(tick.max()))
    plan = replace(plan, risk=risk, moments=replace(plan.moments, risk=risk))
    population = plan.population
    sizes, dyads = population.listed(moment, tick, sender)
    if not sizes.any():
        who = "No dyad" if sender is None else f"No dyad of {sender!r}"
        state = "has an ongoing event" if log.outcome == END else "is at risk"
        raise DataError(f"{who} {state} at time {moment[0]:.10g}. Choose another time.")
    kind = RowsAfterLog if is_after_log else Rows
    rows = kind(sizes, moment, tick, population.members(dyads), **plan.log_fields)
    return rows.take(np.flatnonzero(sizes), slice(None))
