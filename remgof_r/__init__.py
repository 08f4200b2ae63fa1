"""Relational event models fitted by mgcv, with goodness-of-fit tests.

The names in `__all__` are the public interface; everything else is private. Each is imported
on first use, so importing the package loads neither Numba, Matplotlib nor R.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from remgof_r._version import __version__
from remgof_r.errors import (
    DataError,
    FormulaError,
    ModelError,
    RemgofError,
    RemgofWarning,
    RError,
)

if TYPE_CHECKING:
    from remgof_r import datasets
    from remgof_r.api.case_control import CaseControl, sample
    from remgof_r.api.events import Events, read_attributes, read_events
    from remgof_r.api.fit import Fit
    from remgof_r.api.fitting import fit, load
    from remgof_r.api.gof import gof, gof_auxiliary, gof_shape
    from remgof_r.api.improvement import Improvement, improve
    from remgof_r.api.misfits import Misfit, misfit
    from remgof_r.api.reports import AuxiliaryTest, GofReport, ShapeTest
    from remgof_r.api.risk_set import RiskSet
    from remgof_r.api.scores import Score
    from remgof_r.api.selection import Selection, select
    from remgof_r.api.simulation import simulate
    from remgof_r.api.stability import Stability, gof_stability
    from remgof_r.covariates.statistics.custom import CustomStatistic
    from remgof_r.report.writing import write_report

_MODULES = {
    "api.case_control": ["CaseControl", "sample"],
    "api.events": ["Events", "read_attributes", "read_events"],
    "api.fit": ["Fit"],
    "api.fitting": ["fit", "load"],
    "api.gof": ["gof", "gof_auxiliary", "gof_shape"],
    "api.improvement": ["Improvement", "improve"],
    "api.misfits": ["Misfit", "misfit"],
    "api.scores": ["Score"],
    "api.reports": ["AuxiliaryTest", "GofReport", "ShapeTest"],
    "api.risk_set": ["RiskSet"],
    "api.selection": ["Selection", "select"],
    "api.simulation": ["simulate"],
    "api.stability": ["Stability", "gof_stability"],
    "covariates.statistics.custom": ["CustomStatistic"],
    "report.writing": ["write_report"],
}

__all__ = [
    "AuxiliaryTest",
    "CaseControl",
    "CustomStatistic",
    "DataError",
    "Events",
    "Fit",
    "FormulaError",
    "GofReport",
    "Improvement",
    "Misfit",
    "ModelError",
    "RError",
    "RemgofError",
    "RemgofWarning",
    "RiskSet",
    "Score",
    "Selection",
    "ShapeTest",
    "Stability",
    "__version__",
    "datasets",
    "fit",
    "gof",
    "gof_auxiliary",
    "gof_shape",
    "gof_stability",
    "improve",
    "load",
    "misfit",
    "read_attributes",
    "read_events",
    "sample",
    "select",
    "simulate",
    "write_report",
]


def _import_on_first_use(name: str) -> Any:
    if name == "datasets":
        return import_module("remgof_r.datasets")
    for module, names in _MODULES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"remgof_r.{module}"), name))
    raise AttributeError(f"module 'remgof_r' has no attribute {name!r}")


if not TYPE_CHECKING:  # a type checker that saw __getattr__ would accept any misspelt name
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return __all__
