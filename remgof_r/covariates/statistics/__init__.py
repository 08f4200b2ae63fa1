"""Endogenous statistics: what the earlier events say about a dyad."""

from remgof_r.covariates.statistics.base import Machine, Statistic
from remgof_r.covariates.statistics.catalogue import STATISTICS

__all__ = ["STATISTICS", "Machine", "Statistic"]
