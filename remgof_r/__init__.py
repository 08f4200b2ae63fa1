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
    from remgof_r.covariates.statistic import CustomStatistic
    from remgof_r.diagnostics.covariate_tests import (
        AuxiliaryTest,
        ShapeTest,
        gof_auxiliary,
        gof_shape,
    )
    from remgof_r.diagnostics.gof import GofReport, gof
    from remgof_r.diagnostics.misfit import Misfit, misfit
    from remgof_r.events.loading import read_attributes, read_events
    from remgof_r.events.log import Events
    from remgof_r.fitting.fit import fit
    from remgof_r.report.writing import write_report
    from remgof_r.results.fit import Fit
    from remgof_r.risk.rules import RiskSet
    from remgof_r.search.improving import Improvement, improve
    from remgof_r.search.scoring import Score
    from remgof_r.search.selection import Selection, select
    from remgof_r.search.stability import Stability, gof_stability
    from remgof_r.simulation.simulate import simulate
    from remgof_r.storage.saving import load
    from remgof_r.table.sampling import sample
    from remgof_r.table.table import CaseControl

_MODULES = {
    "covariates.statistic": ["CustomStatistic"],
    "diagnostics.covariate_tests": ["AuxiliaryTest", "ShapeTest", "gof_auxiliary", "gof_shape"],
    "diagnostics.gof": ["GofReport", "gof"],
    "diagnostics.misfit": ["Misfit", "misfit"],
    "events.loading": ["read_attributes", "read_events"],
    "events.log": ["Events"],
    "fitting.fit": ["fit"],
    "report.writing": ["write_report"],
    "results.fit": ["Fit"],
    "risk.rules": ["RiskSet"],
    "search.improving": ["Improvement", "improve"],
    "search.scoring": ["Score"],
    "search.selection": ["Selection", "select"],
    "search.stability": ["Stability", "gof_stability"],
    "simulation.simulate": ["simulate"],
    "storage.saving": ["load"],
    "table.sampling": ["sample"],
    "table.table": ["CaseControl"],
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
