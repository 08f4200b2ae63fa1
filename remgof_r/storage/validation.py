"""All checks of a saved fit. The compiled kernels check no bounds, so they rely on these.

`validate` runs before anything is built from the document. It replaces each name of an array, and
each column, by its checked values. Any damage raises a built-in exception, which `load` words.
"""

import math
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from remgof_r.design.formula import LINEAR, RANDOM, SMALLEST_K, SMOOTH, TIME_VARYING
from remgof_r.engines.choice import ENGINES
from remgof_r.engines.solution import Method
from remgof_r.errors import DataError
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.clock import SECONDS
from remgof_r.events.stream import HyperKind
from remgof_r.results.fit import Fit
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.members import LabelSets
from remgof_r.storage.archive import Entry, Json, read_cell, require

_HUGE = 1e150  # the product of two such numbers is still finite
_MOST = 1e308  # for what holds such products
_TINY = 1e-150
_INT32 = 2**31
_COUNT = range(2**62)
_KEYED_BY = {"series": 0, "sequences": 0, "actors": 1, "dyads": 2}  # the actors in a table's key
_SLACK = 1e-6  # on the diagonal of a matrix, for its rounding errors
_TYPES = {"f": ["float64"], "i": ["int32", "int64"], "b": ["bool"]}


class Array(NamedTuple):
    """The rule for an array. In its shape, None is any length."""

    shape: Any = None  # a length, or one for each axis
    low: float | None = -_HUGE  # None allows NaN and infinity
    high: float = _HUGE
    order: Any = None  # a comparison that holds between each value and the next
    kind: str = "f"


class Maybe(NamedTuple):
    """A field that is null, or follows the rule."""

    rule: Any


def _codes(size: int | None, end: int, order: Any = None) -> Array:
    return Array(size, 0, end - 1, order, "i")


def _check(entry: Entry, **rules: Any) -> None:
    """Check these fields, and store what they stand for."""
    for key, rule in rules.items():
        try:
            entry[key] = _checked(entry, entry[key], rule)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{key}: {error}") from error


def _checked(entry: Entry, value: Any, rule: Any) -> Any:
    """Apply a rule. A set lists the choices, a list of one rule takes any number of items."""
    match rule:
        case Maybe():
            return None if value is None else _checked(entry, value, rule.rule)
        case Array():
            return _checked_array(entry.load(_checked(entry, value, str)), rule)
        case list() | tuple():
            items = _checked(entry, value, tuple)
            rules = rule * len(items) if isinstance(rule, list) else rule
            return tuple(_checked(entry, *pair) for pair in zip(items, rules, strict=True))
        case dict():
            _check(value, **rule)
        case range():
            require(type(value) is int and value in rule, "it is out of range")
        case set():
            require(value in rule, "it is unknown")
        case _ if rule is float:
            require(abs(value) <= _HUGE, "it is out of range")
            return float(value)
        case _:
            require(type(value) is (rule or type(None)), "it has the wrong type")
    return value


def _checked_array(array: Any, rule: Array) -> Any:
    shape = np.atleast_1d(rule.shape)
    sizes = zip(array.shape, shape, strict=False)
    fits = array.ndim == len(shape) and all(wanted in (size, None) for size, wanted in sizes)
    require(fits and array.dtype.name in _TYPES[rule.kind], "it has the wrong type or shape")
    if array.size and rule.low is not None:
        require(rule.low <= array.min() and array.max() <= rule.high, "it is out of range")
    require(rule.order is None or rule.order(array[:-1], array[1:]).all(), "it is not in order")
    return array


def validate(document: Entry) -> None:
    """Check every field, by itself and against the others."""
    data = document["data"]
    n_sets, n_rows = _check_table(data)
    _check_covariates(data, n_rows)
    design = document["design"]
    width = sum(_check_term(term, n_rows) for term in design["terms"])
    n_controls = n_rows - n_sets if data["sets"]["event"] is not None else n_rows
    _check(
        design,
        offset_differences=Array(n_controls),
        offsets=[{"label": str, "variable": str}],
        cancelled=[str],
    )
    _check_model(document["model"], design["terms"], width, n_sets)


def check_agreement(model: Fit, log_likelihood: float) -> None:
    """Check what shows only in the assembled fit."""
    if plan := model.data.plan:
        kind = getattr(model.data.rows.members, "kind", None)
        require(kind in (None, getattr(plan.log.stream, "kind", None)), "the kinds differ")
        try:
            plan.population.check(plan.positions)
        except DataError:
            raise ValueError("its events are not in its risk set") from None
    agrees = math.isclose(model.point.value, log_likelihood, rel_tol=1e-8)
    require(agrees, "its data and coefficients do not give its log-likelihood")


def _check_table(data: Entry) -> tuple[int, int]:
    """Return the numbers of sets and of rows."""
    sets = data["sets"]
    members = data["members"]
    sampling = data["sampling"]
    _check(
        data,
        directed=bool,
        hyperevents=set(get_args(HyperKind)) if "receivers" in members else None,
        clock=Maybe({"unit": set(SECONDS), "span": Maybe(float), "is_relative": bool}),
        time_column=str,
        seed=Maybe(int),
        controls_given=bool,
        events_without_control=_COUNT,
    )
    if clock := data["clock"]:
        clock["origin"] = read_cell(clock["origin"])
        _check(clock, origin=pd.Timestamp)
    data["actors"] = data["actors"].labels()
    is_rates = sampling and sampling["period"]
    _check(sets, size=Array(None, 1 if is_rates else 2, _INT32, kind="i"))
    n_sets = len(sets["size"])
    n_rows = int(sets["size"].sum())
    times = Array(n_sets, order=np.less_equal)
    _check(sets, tie_constant=float, time=times, instant=_codes(n_sets, _INT32, np.less_equal))
    if is_rates:
        _check(sets, event=None, exposure=Array(n_sets, 0), stop=Maybe(times))
        _check(members, events=Array(n_rows, 0))
    else:
        sets["event"] = sets["event"].column(n_sets).to_numpy(copy=True)
        _check(members, log_probability=Maybe(Array(n_rows)))
    if members["source_row"] is not None:
        levels = members["source_index"] = [level.labels() for level in members["source_index"]]
        _check(members, source_row=_codes(n_rows, len(levels[0])))
    n_types = 0
    modes = None
    if sampling is None:
        members["columns"] = members["columns"].table(n_rows)
    else:
        _check_sampling(sampling, data)
        n_types = len(sampling["log"]["types"])
        modes = sampling["risk_set"]["modes"]
    actors = pd.DataFrame({"label": data["actors"], "mode": modes})
    require(not actors.duplicated().any(), "two actors have one label")
    if sampling or data["hyperevents"] or members["sender"] is not None:
        _check_ends(members, n_rows, len(actors), n_types)
    return n_sets, n_rows


def _check_ends(entry: Entry, size: int, n_actors: int, n_types: int) -> None:
    """Check the actors and the types of dyads or of hyperedges."""
    _check(entry, type=_codes(size, n_types) if n_types else None)
    for role in ROLES:
        if "receivers" not in entry:
            _check(entry, **{role: _codes(size, n_actors)})
            continue
        side = entry[f"{role}s"]
        _check(side, size=_codes(size, n_actors + 1))
        _check(side, actor=_codes(side["size"].sum(), n_actors))
        sets = entry[role] = ActorSets.of_sizes(side["size"], side["actor"])
        in_order = (np.diff(sets.actor) > 0) | (np.diff(sets.row) > 0)
        require(in_order.all(), "the actors of a set are not in order")


def _check_sampling(sampling: Entry, data: Entry) -> None:
    log = sampling["log"]
    _check(log, time=Array(order=np.less_equal), types=[str])
    n_events = len(log["time"])
    _check(
        log,
        instant=_codes(n_events, _INT32, np.less_equal),
        weight=Maybe(Array(n_events)),
        dropped=dict.fromkeys(log["dropped"], _COUNT),
        type_columns=Maybe([str]),
        two_mode=bool,
        end=Maybe(float),
        numbered=bool,
        has_roster=bool,
    )
    actors = log["actors"] = log["actors"].labels()
    n_actors = len(data["actors"])
    require(len(actors) <= n_actors, "the log has more actors than the table")
    log["other_columns"] = log["other_columns"].table(n_events)
    _check_ends(log, n_events, len(actors), len(log["types"]))
    lasting = {
        "outcome": {"start", "end"},
        "event": _codes(n_events, _INT32),
        "is_end": Array(n_events, kind="b"),
        "length": Array(n_events, 0),
    }
    _check(log, lasting=None if "receivers" in log else Maybe(lasting))
    if (sequences := log["sequences"]) is not None:
        _check_sequences(sequences, len(actors), n_actors)
    _check(
        sampling,
        cases=_codes(None, n_events, np.less),
        design={"uniform", "adaptive"},
        period=Maybe((float, float)),
        grid_step=Maybe(float),
        events_after_end=range(n_events),
        own_ends=Maybe(Array(len(sequences["labels"]) if sequences else 0, -np.inf, np.inf)),
        events_not_sampled=_COUNT,
        events_not_present=range(n_events),
        default_controls=bool,
    )
    cases = sampling["cases"]
    if period := sampling["period"]:
        first, last = log["time"][[cases[0], -1 - sampling["events_after_end"]]]
        require(period[0] <= first <= last <= period[1], "events are outside the period")
        require(sampling["grid_step"] is None or sampling["grid_step"] > _TINY, "bad grid_step")
    else:
        sets = data["sets"]
        sets["event"] = _checked_array(sets["event"], _codes(None, n_events, np.less))
        require(np.isin(sets["event"], cases).all(), "a set belongs to no case")
    controls: Any = _COUNT[1:]
    if sampling["design"] == "uniform":
        is_array = isinstance(sampling["controls"], str)
        controls = Array(len(cases), 1, kind="i") if is_array else Maybe(controls)
    _check(sampling, controls=controls)
    _check_risk(sampling, n_actors, len(log["types"]))


def _check_sequences(sequences: Entry, n_actors: int, n_at_risk: int) -> None:
    for name in ("labels", "actor_labels"):
        sequences[name] = sequences[name].labels()
    count = len(sequences["labels"])
    of_actor = _codes(n_actors, count, np.less_equal)
    _check(sequences, name=str, of_actor=of_actor, origin=Array(count), end=Array(count, None))
    require(len(np.unique(sequences["of_actor"])) == count, "a sequence has no actor")
    require(len(sequences["actor_labels"]) == n_actors, "an actor has no label")
    require(count == 1 or n_actors == n_at_risk, "an actor has no sequence")


def _check_spells(spells: Entry | None, n_actors: int) -> None:
    if spells is not None:
        _check(spells, actor=_codes(None, n_actors))
        times = Array(len(spells["actor"]), -np.inf, np.inf)
        _check(spells, enter=times, leave=times)


def _check_risk(sampling: Entry, n_actors: int, n_types: int) -> None:
    risk = sampling["risk_set"]
    # Up to version 3, only the log could give an actor a first instant.
    risk.setdefault("presence_from_log", risk["first_instant"] is not None)
    can_be = Maybe(Array(n_actors, kind="b"))
    instants = Maybe(Array(n_actors, kind="i"))
    _check(
        risk,
        description=str,
        unit={"dyad", "sender"},
        directed=bool,
        loops=bool,
        once=bool,
        senders=can_be,
        receivers=can_be,
        first_instant=instants,
        last_instant=instants,
        modes=Maybe(_codes(n_actors, len(ROLES))),
        history_types=Maybe(Array(n_types, kind="b")),
        presence_from_log=bool,
        exempt_role={None, *ROLES},
    )
    for name in ("presence", "observed", "exclusive"):
        _check_spells(risk[name], n_actors)
    _check(
        risk, pair_spells=[{"reason": str, "on_instants": bool, "pairs": Entry, "spells": Entry}]
    )
    for dyads in risk["allowed"], risk["forbidden"], *(x["pairs"] for x in risk["pair_spells"]):
        if dyads is not None:
            _check(dyads, types=range(1, max(n_types, 1) + 1))
            _check(dyads, keys=_codes(None, n_actors**2 * dyads["types"], np.less))
    for rule in risk["pair_spells"]:
        _check_spells(rule["spells"], len(rule["pairs"]["keys"]) + 1)
    strata = sampling["strata"]
    _check(strata, log_columns=[set(sampling["log"]["other_columns"].columns)])
    groups = _codes(n_actors, n_actors)
    _check(strata, sender=groups, receiver=groups, type=bool, names=[str])
    for by_dyad in risk["fired"], strata["dyad"]:
        if by_dyad is not None:
            _check(by_dyad, keys=_codes(None, n_actors**2, np.less))
            _check(by_dyad, values=_codes(len(by_dyad["keys"]), _INT32))


def _check_covariates(data: Entry, n_rows: int) -> None:
    tables = data["attached_tables"]
    for table in tables:
        order = np.less if table["time"] is None else np.less_equal
        _check(table, of=set(_KEYED_BY), directed=bool, keys=_codes(None, _COUNT.stop, order))
        _check(table, by_sequence=bool, time=Maybe(Array(len(table["keys"]), -np.inf, np.inf)))
        table["labels"] = table["labels"].labels()
    for covariate in data["covariates"]:
        _check(covariate, name=str, kind={"values", "expression", "code", "attached"})
        size = n_rows
        if covariate["kind"] == "attached":
            _check(covariate, table=range(len(tables)), values=Entry)
            table = tables[covariate["table"]]
            _check(covariate, ends=(set(ROLES),) * _KEYED_BY[table["of"]])
            size = len(table["keys"]) + 1
        if covariate["values"] is not None:
            covariate["values"] = covariate["values"].covariate(size)


def _check_term(term: Entry, n_rows: int) -> int:
    """Return the number of its columns."""
    basis = term["basis"]
    has_levels = term["levels"] is not None
    n_margins = 0 if basis is None else len(term["variables"])
    quantiles = Array(101, order=np.less_equal)  # each percentile
    _check(
        term,
        label=str,
        kind={SMOOTH, TIME_VARYING} if n_margins else {LINEAR, RANDOM},
        variables=(str,) * (len(term["variables"]) or 1),
        by=str if term["by_labels"] else Maybe(str),
        by_values=Maybe(Array(n_rows)),
        quantiles=(quantiles,) * (n_margins or not has_levels),
        references=_COUNT,
        k=(_COUNT,) * n_margins,
        bs=(set(SMALLEST_K),) * n_margins,
        knots=[float],
        every=Maybe({"length": float, "in_seconds": bool}),
        actors={None, "one-mode", "two-mode"},
        by_labels=[str],
        by_label=set(term["by_labels"]) or None,
    )
    term["values"] = tuple(_variable(x, n_rows, has_levels) for x in term["values"])
    if has_levels:
        # This refuses a level that is missing or repeated.
        term["levels"] = pd.CategoricalDtype(term["levels"].labels()).categories
        return len(term["levels"]) - (term["references"] if term["kind"] == LINEAR else 0)
    if basis is None:
        return 1
    _check(basis, margins=({"breaks": Array(order=np.less), "cyclic": bool},) * n_margins)
    for margin in basis["margins"]:
        _check(margin, heights=Array((3 * len(margin["breaks"]) - 2, None)))
    products = math.prod(margin["heights"].shape[1] for margin in basis["margins"])
    _check(basis, transform=Array((products, None)))
    width: int = basis["transform"].shape[1]
    _check(
        basis,
        penalties=(Array((width, width)),) * n_margins,
        ranks=(range(1, width + 1),) * n_margins,
        null_dimension=range(width),
    )
    for penalty in basis["penalties"]:  # the factorisation fails if one can be negative
        np.linalg.cholesky(penalty + _SLACK * penalty.trace() * np.eye(width))
    return width


def _variable(column: Entry, n_rows: int, has_levels: bool) -> Any:
    """Return a term's variable: one value for each row, or one label for each actor of a set."""
    if "per_row" in column:
        _check(column, per_row=_codes(n_rows, _INT32))
        start = starts_of(column["per_row"])
        return LabelSets(start, column.covariate(start[-1]))
    return _checked(column, column.covariate(n_rows), pd.Categorical if has_levels else np.ndarray)


def _check_model(model: Entry, terms: tuple[Json, ...], width: int, n_sets: int) -> None:
    n_smoothing = sum(len(term["k"]) + (term["kind"] == RANDOM) for term in terms)
    # The iterative engine may save no square matrices.
    square = (
        None
        if model["probes"] and model["covariance"] is None
        else Array((width, width), -_MOST, _MOST)
    )
    _check(
        model,
        formula=str,
        method=set(get_args(Method)),
        engine=set(ENGINES),
        software=dict.fromkeys(model["software"], str),
        coefficients=Array(width, None),
        smoothing_parameters=Array(n_smoothing, _TINY),
        criterion=Maybe(float),
        criterion_hessian=Array((n_smoothing, n_smoothing)),
        iterations=_COUNT,
        converged=bool,
        warnings=[str],
        notes=[str],
        log_likelihood=float,
        hessian=square,
        penalty=square,
        covariance=square,
        probes=Maybe({"count": _COUNT, "smoothing": float, "coefficients": float, "edf": float}),
        integrated=bool,
        edf=Array(width),
        edf1=Array(width, None),
        aic_df=float,
        term_p_values=Maybe(Array(len(terms), None)),
        decays=[
            {
                "call": str,
                "parameter": {"rate", "half_life"},
                "theta": float,
                "limits": (float, float),
                "roots": [(float, float)],
                "path_length": float,
            }
        ],
        adaptation=Maybe(
            {
                "rounds": _COUNT,
                "pool_size": Maybe(_COUNT),
                "log_likelihood": float,
                "log_likelihood_error": float,
                "noise": Array(n_sets, 0),
                "warnings": [str],
            }
        ),
    )
    if square:  # the factorisation fails unless the matrix is positive definite
        covariance = model["covariance"]
        np.linalg.cholesky(covariance + _SLACK * np.diag(covariance.diagonal()))
