"""The statistics that a formula can name, and the checks of their options."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from remgof_r.covariates.builtin import (
    AGE,
    COMBINE,
    ENDED,
    ONGOING,
    STARTED,
    STATES,
    BuiltIn,
    Types,
)
from remgof_r.covariates.durations import time_option
from remgof_r.covariates.rule import (
    COUNT,
    DECAY,
    DYAD,
    FORMS,
    FOUR_CYCLE,
    IN,
    LEG_COMBINATIONS,
    MIN,
    ORDERED_PAIRS,
    OUT,
    PARTNERS,
    PRODUCT,
    RANK,
    SHIFT,
    TWO_PATH,
    WHEN,
    Rule,
)
from remgof_r.covariates.scaling import Share, Standardised
from remgof_r.covariates.sets import ExactRepetition, SubsetRepetition
from remgof_r.covariates.statistic import Statistic
from remgof_r.covariates.sweep import OTHER, RECEIVER, SENDER
from remgof_r.covariates.syntax import is_number
from remgof_r.errors import FormulaError, check_choice, suggest

# The forms on which an option has an effect. With any other form it is an error.
_FORMS_OF = {
    "rate": ("decay",),
    "when": ("decay", "elapsed"),
    "first_leg": ("decay", "indicator", "elapsed"),
    "half_life": ("count",),
    "weighted": ("count",),
    "distinct": ("count",),
}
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
_MAX_ORDER = 20
_SIDES = {"sent": OUT, "received": IN}


# What a statistic does if it does not have an option. Most that have it take this as its default.
_DEFAULTS: dict[str, Any] = {
    "form": "count",
    "rate": 1.0,
    "when": "last",
    "first_leg": "any",
    "closes": False,
    "half_life": None,
    "weighted": False,
    "distinct": False,
    "window": None,
    "type": None,
    "leg_types": None,
    "scaling": None,
    "empty": 0,
    "of": STARTED,
}
_BY_LENGTH = "duration"  # as the option `weighted`


@dataclass(frozen=True)
class _Options:
    """The options in one call of a statistic, with the defaults of all others."""

    name: str
    values: dict[str, Any]

    def __getitem__(self, option: str) -> Any:
        return self.values[option]

    def error(self, problem: str) -> FormulaError:
        return FormulaError(f"In {self.name}(), {problem}")

    def choice(self, option: str, choices: Collection[str]) -> str:
        check_choice(f"In {self.name}(), {option}", self[option], choices, FormulaError)
        return str(self[option])

    def position(self, option: str, choices: Sequence[str]) -> int:
        return choices.index(self.choice(option, choices))

    def flag(self, option: str) -> bool:
        value = self[option]
        if not isinstance(value, bool):
            raise self.error(f"{option} must be True or False, not {value!r}.")
        return value

    def labels(self, value: object, what: str) -> Types:
        """Return the labels of one or several event types, which are matched by their text."""
        if value is None:
            return None
        labels = value if isinstance(value, tuple) else (value,)
        if not labels or any(label is None or isinstance(label, tuple) for label in labels):
            raise self.error(
                f"{what} must be one event type, or several such as ('call', 'mail'), "
                f"not {value!r}."
            )
        return tuple(sorted(set(map(str, labels))))


def _built_in(template: BuiltIn, options: _Options) -> BuiltIn:
    """Apply the options that select and weigh the events."""
    rule = _for_lasting(_rule(template.rule, options), options)
    actor = template.actor
    alternative = template.undirected_alternative
    if rule.family == SHIFT:
        first, second = _SHIFTS[options.choice("kind", _SHIFTS)]
        rule = rule._replace(first=first, second=second)
        if options["kind"] in _UNDIRECTED_SHIFTS:
            alternative = None
    if rule.family == RANK:
        rule = rule._replace(first=_SIDES[options.choice("among", _SIDES)])
    if actor in COMBINE:
        actor = options.choice("combine", COMBINE)
    if actor is not None and rule.distinct:
        rule = rule._replace(family=PARTNERS)
    durations = ["rate"] if rule.form == DECAY else []
    durations += [option for option in ("half_life", "window") if options[option] is not None]
    return replace(
        template,
        rule=rule,
        actor=actor,
        types=options.labels(options["type"], "type"),
        leg_types=_leg_types(rule, options),
        undirected_alternative=alternative,
        weighted=options["weighted"] is True,
        of=options["of"],
        by_length=options["weighted"] == _BY_LENGTH,
        is_clipped=rule.ongoing and options["form"] == "indicator",
    ).with_time_options(tuple(time_option(options.name, x, options[x]) for x in durations))


def _rule(template: Rule, options: _Options) -> Rule:
    """Apply the options that the kernels read, except for the durations."""
    form = options.choice("form", FORMS)
    for option, forms in _FORMS_OF.items():
        if form not in forms and options[option] != _DEFAULTS[option]:
            raise options.error(
                f"{option} has no effect on form={form!r}. "
                f"Remove it, or use form={' or '.join(map(repr, forms))}."
            )
    weighted = options["weighted"] == _BY_LENGTH or options.flag("weighted")
    distinct = options.flag("distinct")
    if distinct and (weighted or options["half_life"] is not None):
        raise options.error(
            "distinct=True counts each partner once, so it takes no weights and no half_life. "
            "To forget old partners, give a window."
        )
    closes = form != "count" if options["closes"] is None else options.flag("closes")
    if closes and form == "count" and template.ordered:
        raise options.error(
            "no event resets a count of triads, so it cannot have closes=True. Remove it, or use "
            "another form. For legs in time order, use combine='ordered'."
        )
    combine = options.position("combine", LEG_COMBINATIONS) if template.family == TWO_PATH else MIN
    if combine != MIN and form != "count":
        raise options.error(
            f"combine has no effect on form={form!r}. Remove it, or use form='count'."
        )
    if combine == PRODUCT and distinct:
        raise options.error(
            "distinct=True counts each leg once, so combine='product' has no effect. "
            "Remove one of them."
        )
    return template._replace(
        form=FORMS.index(form),
        when=options.position("when", WHEN),
        closes=closes,
        latest=options.choice("first_leg", ("any", "latest")) == "latest",
        distinct=distinct,
        combine=combine,
    )


def _for_lasting(rule: Rule, options: _Options) -> Rule:
    """Apply the options that follow events while they last."""
    of = options.choice("of", STATES)
    grows = options["weighted"] == _BY_LENGTH and of != ENDED
    if not (grows or of == ONGOING):
        return rule
    asked = f"of={of!r}" + (f" with weighted={_BY_LENGTH!r}" if grows else "")
    refused = {
        f"form={options['form']!r}": options["form"] not in ("count", "indicator"),
        "half_life": options["half_life"] is not None,
        "window": options["window"] is not None,
        "closes=True": options["closes"] is True,
        "first_leg": rule.latest,
        "combine='ordered'": rule.combine == ORDERED_PAIRS,
        "a rank or a shift": rule.family in (RANK, SHIFT),
    }
    for what in (what for what, is_given in refused.items() if is_given):
        raise options.error(
            f"{asked} describes the present state, which has no order and no age, so it cannot "
            f"go with {what}. Use a plain count, or of='ended'."
        )
    return rule._replace(form=COUNT, closes=False, ongoing=of == ONGOING, grows=grows)


def _leg_types(rule: Rule, options: _Options) -> tuple[Types, ...]:
    """Return the types of the first and of the second leg of a triad, if they are given."""
    legs = options["leg_types"]
    if legs is None:
        return ()
    if not isinstance(legs, tuple) or len(legs) != 2:
        raise options.error(
            "leg_types needs an entry for each of the two legs, as in leg_types=('call', 'mail'), "
            f"not {legs!r}. For the same types on both, use type=."
        )
    if options["type"] is not None and not rule.closes:
        raise options.error(
            "type has no effect beside leg_types, since no event resets this statistic. "
            "Remove one of them."
        )
    return tuple(options.labels(leg, "each entry of leg_types") for leg in legs)


def _scaled(raw: BuiltIn, options: _Options) -> Statistic:
    """Apply the option `scaling`."""
    if options["scaling"] is not None and options.choice("scaling", ("share", "std")) == "share":
        return _share(raw, options)
    if options["empty"] != 0:
        raise options.error("empty is for scaling='share'. Remove it, or add that.")
    return raw if options["scaling"] is None else Standardised(raw)


def _share(count: BuiltIn, options: _Options) -> Statistic:
    if count.rule.distinct or count.rule.family != DYAD:
        raise options.error(
            "scaling='share' has no total to divide by. It is for counts of events: repetition, "
            "reciprocity, and degrees without distinct=True. Use scaling='std' instead."
        )
    if count.rule.form != COUNT or count.is_clipped:
        raise options.error("scaling='share' divides counts. Use form='count'.")
    empty = options["empty"]
    if not (is_number(empty) and 0 <= empty <= 1):
        raise options.error(f"empty must be from 0 to 1, not {empty!r}.")
    return Share(count, empty)


def _exact(count: BuiltIn, options: _Options) -> Statistic:
    return ExactRepetition(count, options.flag("ordered"))


def _subsets(count: BuiltIn, options: _Options) -> Statistic:
    mean = options.choice("combine", ("mean", "sum")) == "mean"
    among = options.name == "among_receivers"
    same_sender = not among and options.flag("same_sender")
    of_sender = among or same_sender
    order = options["order"]
    is_pair = isinstance(order, tuple) and len(order) == 2 and not of_sender
    p, q = order if is_pair else (int(of_sender), order)  # the senders and receivers in a subset
    are_whole = all(type(x) is int and 0 <= x <= _MAX_ORDER for x in (p, q))
    if not (are_whole and (p + q if is_pair else q)):
        pair = "" if of_sender else ", or a pair for senders and receivers, such as (1, 2)"
        raise options.error(
            f"order must be a whole number from 1 to {_MAX_ORDER}{pair}, not {order!r}."
        )
    return SubsetRepetition(count, (p, q), mean, among, same_sender)


@dataclass(frozen=True)
class _Entry:
    """Makes a statistic from the options in a formula. `defaults` lists those that it takes."""

    template: BuiltIn
    defaults: dict[str, Any]
    finish: Callable[[BuiltIn, _Options], Statistic] = _scaled
    fixed: dict[str, Any] = field(default_factory=dict)  # options that the user cannot set

    def __call__(self, /, **given: Any) -> Statistic:
        name = self.template.name
        for option in given:
            if option not in self.defaults:
                hint = suggest(option, self.defaults)
                raise FormulaError(f"{name}() has no option {option!r}. {hint}")
        needs_count = given.get("of") == ONGOING or given.get("weighted") == _BY_LENGTH
        implied = {"form": "count"} if needs_count else {}
        options = _Options(name, _DEFAULTS | self.defaults | implied | self.fixed | given)
        has_default_rate = options["form"] == "decay" and "rate" not in given
        template = replace(self.template, has_default_rate=has_default_rate)
        return self.finish(_built_in(template, options), options)


def _defaults(*names: str) -> dict[str, Any]:
    return {name: _DEFAULTS[name] for name in names}


_FILTERS = _defaults("window", "type", "of", "scaling")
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
_SUBSETS = {"order": 1, "combine": "mean"} | _OF_SETS


def _entry(
    name: str, rule: Rule, defaults: dict[str, Any], undirected: str | None = None, **more: Any
) -> _Entry:
    return _Entry(BuiltIn(name, rule, undirected_alternative=undirected, **more), defaults)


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
    _entry("degree", Rule(DYAD), _DEGREE | _SHARE, actor="sum", ignores_direction=True),
    _entry(
        "participation_shift",
        Rule(SHIFT),
        {"kind": "AB-BA"} | _FILTERS,
        "kind='AB-AB', 'AB-AY' or 'AB-XY'",
    ),
    _entry("recency_rank", Rule(RANK), {"among": "sent"} | _FILTERS, "repetition()"),
]

OF_DYADS = {entry.template.name: entry for entry in _ENTRIES}
# The template of a statistic of sets holds the options of its count, and is a receiver's in-degree.
STATISTICS = OF_DYADS | {
    name: _Entry(BuiltIn(name, Rule(DYAD, first=IN), actor="receiver"), defaults, finish)
    for name, defaults, finish in [
        ("exact_repetition", {"ordered": True} | _OF_SETS, _exact),
        ("subset_repetition", _SUBSETS | {"same_sender": False}, _subsets),
        ("among_receivers", _SUBSETS, _subsets),
    ]
}
STATISTICS[AGE] = _Entry(
    BuiltIn(AGE, Rule(DYAD)), {}, fixed={"of": ONGOING, "weighted": _BY_LENGTH}
)
