"""The statistics that a formula can name, with the options that each takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from inspect import Parameter, Signature
from typing import Any

from remgof_r.covariates.statistics.base import Statistic
from remgof_r.covariates.statistics.builtin import COMBINE, BuiltIn
from remgof_r.covariates.statistics.options import (
    DEFAULTS,
    choice,
    flag,
    leg_types,
    make_rule,
    time_options,
    type_labels,
)
from remgof_r.covariates.statistics.recency import OTHER, RECEIVER, SENDER
from remgof_r.covariates.statistics.rule import (
    DYAD,
    FOUR_CYCLE,
    IN,
    OUT,
    PARTNERS,
    RANK,
    SHIFT,
    TWO_PATH,
    Rule,
)
from remgof_r.covariates.statistics.scaling.shares import Share
from remgof_r.covariates.statistics.scaling.standardised import Standardised
from remgof_r.covariates.statistics.sets.statistics import ExactRepetition, SubsetRepetition
from remgof_r.errors import FormulaError

# The roles that the next sender and receiver had in the previous event, A -> B.
_SHIFTS = {
    "AB-BA": (RECEIVER, SENDER),
    "AB-BY": (RECEIVER, OTHER),
    "AB-XA": (OTHER, SENDER),
    "AB-XB": (OTHER, RECEIVER),
    "AB-XY": (OTHER, OTHER),
    "AB-AY": (SENDER, OTHER),
    "AB-AB": (SENDER, RECEIVER),
}
_UNDIRECTED_SHIFTS = ("AB-AB", "AB-AY", "AB-XY")  # two, one or none of the previous actors
MAX_ORDER = 20
_SIDES = {"sent": OUT, "received": IN}


@dataclass(frozen=True)
class _Factory:
    """Makes a statistic from keyword options; its signature lists them with their defaults."""

    template: BuiltIn
    defaults: dict[str, Any]

    @property
    def __signature__(self) -> Signature:
        kind = Parameter.KEYWORD_ONLY
        return Signature([Parameter(k, kind, default=v) for k, v in self.defaults.items()])

    def __call__(self, **given: Any) -> Statistic:
        for option in given.keys() - self.defaults.keys():
            choice(self.template.name, "option", option, self.defaults)
        name = self.template.name
        actor = self.template.actor
        options = self.defaults | given
        rule = make_rule(name, self.template.rule, options)
        alternative = self.template.undirected_alternative
        if "kind" in options:
            first, second = _SHIFTS[choice(name, "kind", options["kind"], _SHIFTS)]
            rule = rule._replace(first=first, second=second)
            alternative = None if options["kind"] in _UNDIRECTED_SHIFTS else alternative
        if "among" in options:
            rule = rule._replace(first=_SIDES[choice(name, "among", options["among"], _SIDES)])
        if "combine" in options and rule.family != TWO_PATH:
            actor = choice(name, "combine", options["combine"], COMBINE)
        if actor is not None and rule.distinct:
            rule = rule._replace(family=PARTNERS)
        statistic = replace(
            self.template,
            rule=rule,
            actor=actor,
            types=type_labels(name, options["type"]),
            leg_types=leg_types(name, rule, options),
            undirected_alternative=alternative,
            weighted=options.get("weighted", False),
            has_default_rate=options.get("form") == "decay" and "rate" not in given,
        ).with_time_options(time_options(name, options))
        return _scaled(statistic, options)


class _SetFactory(_Factory):
    """For a statistic of hyperevents, the template takes the options of a count."""

    def __call__(self, **given: Any) -> Statistic:
        name = self.template.name
        options = self.defaults | given
        for option in given.keys() - self.defaults.keys():
            choice(name, "option", option, self.defaults)
        count = _Factory(self.template, _COUNTING)(**{k: options[k] for k in _OF_SETS})
        assert isinstance(count, BuiltIn)
        if "ordered" in options:
            return ExactRepetition(count, flag(name, "ordered", options["ordered"]))
        mean = choice(name, "combine", options["combine"], ("mean", "sum")) == "mean"
        among = "same_sender" not in options
        same_sender = flag(name, "same_sender", options.get("same_sender", False))
        orders = _orders(name, options["order"], among or same_sender)
        return SubsetRepetition(count, orders, mean, among, same_sender)


def _orders(name: str, order: Any, of_sender: bool) -> tuple[int, int]:
    """Return the number of senders and of receivers in a subset."""
    is_pair = isinstance(order, tuple) and len(order) == 2 and not of_sender
    p, q = order if is_pair else (int(of_sender), order)
    whole = all(type(x) is int and 0 <= x <= MAX_ORDER for x in (p, q))
    if not (whole and (p + q if is_pair else q)):
        pair = "" if of_sender else ", or a pair for senders and receivers, such as (1, 2)"
        raise FormulaError(
            f"In {name}(), order must be a whole number from 1 to {MAX_ORDER}{pair}, not {order!r}."
        )
    return p, q


def _scaled(statistic: BuiltIn, options: dict[str, Any]) -> Statistic:
    name = statistic.name
    scaling = options["scaling"]
    empty = options.get("empty", 0)
    if scaling is not None and choice(name, "scaling", scaling, ("share", "std")) == "share":
        return Share(statistic, empty)
    if empty != 0:
        raise FormulaError(f"In {name}(), empty is for scaling='share'. Remove it, or add that.")
    return statistic if scaling is None else Standardised(statistic)


def _defaults(*names: str) -> dict[str, Any]:
    return {name: DEFAULTS[name] for name in names}


_FILTERS = _defaults("window", "type", "scaling")
_COUNTING = _defaults("half_life", "weighted") | _FILTERS
_TIMED = {"form": "decay"} | _defaults("rate", "when") | _COUNTING
_COUNTED = _TIMED | {"form": "count"} | _defaults("distinct")
# closes=None means False for a count, and True for the other forms.
_CLOSING = _TIMED | {"closes": None}
_DEGREE = {"combine": "sum"} | _COUNTING | _defaults("distinct")
_SHARE = _defaults("empty")
_LEGS = {"combine": "min"} | _defaults("leg_types")
_TRIAD = _CLOSING | _defaults("first_leg", "distinct") | _LEGS
_SHARED = _COUNTED | _LEGS
_OF_SETS = _defaults("half_life", "weighted", "window", "type")
_SUBSETS = {"order": 1, "combine": "mean"}


def _entry(
    name: str, rule: Rule, defaults: dict[str, Any], undirected: str | None = None, **more: Any
) -> _Factory:
    return _Factory(BuiltIn(name, rule, undirected_alternative=undirected, **more), defaults)


_TRANSITIVE = Rule(TWO_PATH, ordered=True)
_CYCLIC = Rule(TWO_PATH, ordered=True, reverse=True)
_ENTRIES = [
    _entry("repetition", Rule(DYAD), _TIMED | _SHARE),
    _entry("reciprocity", Rule(DYAD, reverse=True), _CLOSING | _SHARE, "repetition()"),
    _entry("transitive_closure", _TRANSITIVE, _TRIAD, "shared_partners()"),
    _entry("cyclic_closure", _CYCLIC, _TRIAD, "shared_partners()"),
    _entry("shared_senders", Rule(TWO_PATH, first=IN), _SHARED, "shared_partners()"),
    _entry("shared_receivers", Rule(TWO_PATH, second=OUT), _SHARED, "shared_partners()"),
    _entry("shared_partners", Rule(TWO_PATH), _SHARED, ignores_direction=True),
    _entry("four_cycle", Rule(FOUR_CYCLE), _COUNTED),
    *(
        _entry(
            f"{actor}_{way}degree",
            Rule(DYAD, first=side),
            _COUNTED | _SHARE,
            "degree()",
            actor=actor,
        )
        for actor in ("sender", "receiver")
        for way, side in (("out", OUT), ("in", IN))
    ),
    _entry("degree", Rule(DYAD), _DEGREE | _SHARE, ignores_direction=True),
    _entry(
        "participation_shift",
        Rule(SHIFT),
        {"kind": "AB-BA"} | _FILTERS,
        "kind='AB-AB', 'AB-AY' or 'AB-XY'",
    ),
    _entry("recency_rank", Rule(RANK), {"among": "sent"} | _FILTERS, "repetition()"),
]
_SET_OPTIONS: dict[str, dict[str, Any]] = {
    "exact_repetition": {"ordered": True},
    "subset_repetition": _SUBSETS | {"same_sender": False},
    "among_receivers": _SUBSETS,
}

OF_DYADS: dict[str, Callable[..., Statistic]] = {e.template.name: e for e in _ENTRIES}
STATISTICS = OF_DYADS | {
    name: _SetFactory(BuiltIn(name, Rule(DYAD, first=IN), actor="receiver"), own | _OF_SETS)
    for name, own in _SET_OPTIONS.items()
}
