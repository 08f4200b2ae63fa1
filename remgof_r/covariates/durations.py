"""Windows, half-lives and rates, as numbers in the log's time unit or as text with a unit."""

import re
from math import log
from typing import Any, NamedTuple

from remgof_r.covariates.rule import Rule
from remgof_r.covariates.syntax import is_number
from remgof_r.errors import FormulaError
from remgof_r.events.clock import SECONDS

_ABBREVIATIONS = {
    "second": ("s", "sec", "secs"),
    "minute": ("min", "mins"),
    "hour": ("h", "hr", "hrs"),
    "day": ("d",),
    "week": ("w",),
}
_UNITS = {
    word: SECONDS[unit]
    for unit, short in _ABBREVIATIONS.items()
    for word in (unit, f"{unit}s", *short)
}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_DURATION = re.compile(rf"(?P<length>{_NUMBER}) *(?P<unit>[a-z]+)")
_RATE = re.compile(rf"(?P<count>{_NUMBER}) */ *(?P<length>{_NUMBER})? *(?P<unit>[a-z]+)")
_SMALLEST = 1e-300
ESTIMATE = "estimate"


class TimeOption(NamedTuple):
    """The option `rate`, `half_life` or `window` of a statistic."""

    name: str
    value: float  # in seconds, or per second, if it has a unit
    has_unit: bool = False

    @property
    def is_open(self) -> bool:
        """Whether it is "estimate", and so has no value yet."""
        return self.value < 0

    def in_unit(self, unit: str) -> "TimeOption":
        """Return the option as a number for a log in this unit."""
        if not self.has_unit:
            return self
        seconds = SECONDS[unit]
        value = self.value * seconds if self.name == "rate" else self.value / seconds
        return TimeOption(self.name, value)

    @property
    def length(self) -> float:
        """The window, the half-life, or the time in which a decay falls to 1 / e."""
        return 1 / self.value if self.name == "rate" else self.value

    def set_in(self, rule: Rule) -> Rule:
        """Return the rule with this option."""
        if self.name == "window":
            return rule._replace(window=self.value)
        return rule._replace(rate=self.value if self.name == "rate" else log(2) / self.value)


def time_option(statistic: str, name: str, given: Any) -> TimeOption:
    """Check a positive number, or read text such as "7d" or, for a rate, "1/7d"."""
    if is_number(given) and given > _SMALLEST:
        return TimeOption(name, float(given))
    if isinstance(given, str) and given == ESTIMATE and name in ("rate", "half_life"):
        return TimeOption(name, -1.0)
    pattern = _RATE if name == "rate" else _DURATION
    parts = pattern.fullmatch(given.strip().lower()) if isinstance(given, str) else None
    if parts and parts["unit"] in _UNITS:
        value = float(parts["length"] or 1) * _UNITS[parts["unit"]]
        if name == "rate" and value:
            value = float(parts["count"]) / value
        if 1e-100 < value < 1e100:
            return TimeOption(name, value, has_unit=True)
    examples = "'2/h' or '1/7d'" if name == "rate" else "'90min' or '7d'"
    message = (
        f"In {statistic}(), {name} must be a positive number, or text with one unit such as "
        f"{examples}, not {given!r}."
    )
    if isinstance(given, str):
        message += (
            " The units are s, min, h, d and w. Months and years differ in length: give them in "
            "days. Write a number in the log's own unit without quotes."
        )
    raise FormulaError(message)
