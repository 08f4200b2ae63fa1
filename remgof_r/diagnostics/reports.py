"""What the tests return."""

from typing import Any

import pandas as pd

from remgof_r.diagnostics.process import Process
from remgof_r.diagnostics.records import CovariateTest, TermTests
from remgof_r.display import Displayed, Section, format_p, warning_lines
from remgof_r.errors import ModelError, listing
from remgof_r.front import Front


class GofReport(Front[TermTests], Displayed):
    """The tests of a model's terms, from `gof`.

    Attributes
    ----------
    p_value : float
        The omnibus test of the tested terms. For the bridge it is their Cauchy combination. For
        the resampled null it is their least p-value, compared with that of each replicate.
    null : str
        The null distribution that was used: "bridge" or "resample".
    unevenness : dict
        For the bridge: how much each term's process differs from a Brownian bridge if the model is
        right.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"re(sender)": 0.5}, actors=10, n_events=2000, rng=1)
    >>> report = rg.gof(rg.fit("re(sender)", events))
    >>> report.tidy()[["term", "dimension"]]
             term  dimension
    0  re(sender)          9
    """

    def __init__(self, tests: TermTests) -> None:
        self._record = tests
        self.p_value = tests.p_value
        self.warnings = tuple(tests.warnings)
        self.null = "resample" if tests.unevenness is None else "bridge"
        gaps = [] if tests.unevenness is None else tests.unevenness.tolist()
        self.unevenness = {p.label: gap for p, gap in zip(tests.processes, gaps, strict=False)}

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test of each term.

        Returns
        -------
        pandas.DataFrame
            `term`, `kind`, `dimension`, `statistic`, `p_value` and `peak_time`. The statistic is
            the largest absolute value of a process in one dimension, and the largest squared norm
            in more. `peak_time` is when it is reached: a date if the log has dates.
        """
        rows = [
            (p.label, p.kind, p.dimension, p.statistic, p.p_value, p.peak_time(self._record.clock))
            for p in self._record.processes
        ]
        names = ["term", "kind", "dimension", "statistic", "p_value", "peak_time"]
        return pd.DataFrame(rows, columns=names)

    def process(self, term: str | int, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate a term's process.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in the formula from 0.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        pandas.DataFrame
            `u` (the share of instants so far), `time` (and `date`), `value` and `critical`. The
            test rejects if the absolute `value` exceeds `critical`. Above 20 million instants,
            the bridge keeps only every hundredth and the peaks; its test uses all.
        """
        return self._record.process(term).table(self._record.clock, alpha)

    def contributions(self, term: str | int) -> pd.DataFrame:
        """Rank the levels of a random effect by their share of its statistic.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in the formula from 0.

        Returns
        -------
        pandas.DataFrame
            `level`, `share` and `residual`, the level's cumulated residual at the peak. It is
            positive if the level was more active than the model expects before the peak, and less
            active after it.
        """
        return _levels(self._record.process(term))

    def plot(self, term: str | int | None = None, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the process of one term, or of each term, with the critical line.

        Parameters
        ----------
        term : str or int, optional
            The term's label, or its position in the formula from 0. By default, one panel for each
            term.
        ax : matplotlib.axes.Axes or array_like, optional
            Where to draw: one Axes for each panel. By default, in a new figure.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            One Axes if `term` is given, otherwise an array with one for each term.
        """
        from remgof_r.plots.processes import plot_processes

        chosen = self._record.processes if term is None else self._record.process(term)
        return plot_processes(chosen, self._record.clock, ax, alpha)

    def _sections(self) -> list[Section]:
        processes = self._record.processes
        null = "the Brownian bridge"
        if processes[0].replicates is not None:
            null = f"{len(processes[0].replicates):,} resampled replicates"
        title = f"Goodness of fit against {null}: omnibus p = {format_p(self.p_value)}"
        misfit_levels = [
            f"Levels that add most to the misfit of {p.label}: {listing(p.levels['level'][:3])}."
            for p in processes
            if p.levels is not None and p.p_value <= 0.05
        ]
        return [title, self.tidy(), *misfit_levels, *warning_lines(self.warnings)]


class AuxiliaryTest(Front[CovariateTest], Displayed):
    """The test of a covariate outside the model, from `gof_auxiliary`.

    Attributes
    ----------
    statistic : float
        The peak of the process over time.
    p_value : float
        The resampled p-value of `statistic`.
    dimension : int
        The rank of the covariate's scores.
    peak_time : float or pandas.Timestamp
        When the peak is reached: a date if the log has dates.
    end_statistic : float
        The chi-squared statistic of the end point. It tests whether the covariate would improve the
        model.
    end_df : int
        Its degrees of freedom; 0 if the covariate is a linear combination of the model's columns.
    end_p_value : float
        Its p-value; NaN if `end_df` is 0.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"re(sender)": 0.5}, actors=10, n_events=2000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof_auxiliary(fit, "sender", rng=3).end_df
    9
    """

    def __init__(self, test: CovariateTest) -> None:
        self._record = test
        self.warnings = tuple(test.warnings)
        process = test.process
        self.statistic = process.statistic
        self.p_value = process.p_value
        self.dimension = process.dimension
        self.peak_time = process.peak_time(test.clock)
        self.end_statistic, self.end_df, self.end_p_value = test.end

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test in one row.

        Returns
        -------
        pandas.DataFrame
            `covariate`, `dimension`, `statistic`, `p_value`, `peak_time`, `end_statistic`, `end_df`
            and `end_p_value`.
        """
        names = ["dimension", "statistic", "p_value", "peak_time"]
        names += ["end_statistic", "end_df", "end_p_value"]
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([{"covariate": self._record.process.label} | row])

    def process(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the process.

        Parameters
        ----------
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        pandas.DataFrame
            `u` (the share of instants so far), `time` (and `date`), `value` and `critical`. The
            test rejects if the absolute `value` exceeds `critical`.
        """
        return self._record.process.table(self._record.clock, alpha)

    def contributions(self) -> pd.DataFrame:
        """For a grouping, rank its levels by their share of the statistic.

        Returns
        -------
        pandas.DataFrame
            `level`, `share` and `residual`: the level's observed minus expected events up to the
            peak.
        """
        return _levels(self._record.process)

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the process, some replicates under the null, and the critical line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the plot.
        """
        from remgof_r.plots.processes import plot_processes

        return plot_processes(self._record.process, self._record.clock, ax, alpha)

    def _sections(self) -> list[Section]:
        return ["Test of a covariate outside the model", self.tidy(), *warning_lines(self.warnings)]


class ShapeTest(Front[CovariateTest], Displayed):
    """The test of an effect's shape, from `gof_shape`.

    Attributes
    ----------
    statistic : float
        The largest difference between observed and expected events with the covariate up to some
        value.
    p_value : float
        The resampled p-value of `statistic`.
    peak : float
        The value of the covariate at which that difference is largest.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=1000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> list(rg.gof_shape(fit, "reciprocity()", rng=3).process())
    ['u', 'x', 'value', 'critical']
    """

    def __init__(self, test: CovariateTest) -> None:
        self._record = test
        self.warnings = tuple(test.warnings)
        process = test.process
        self.statistic = process.statistic
        self.p_value = process.p_value
        self.peak = float(process.place[process.peak])

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test in one row.

        Returns
        -------
        pandas.DataFrame
            `covariate`, `statistic`, `p_value` and `peak`.
        """
        row = (self._record.process.label, self.statistic, self.p_value, self.peak)
        return pd.DataFrame([row], columns=["covariate", "statistic", "p_value", "peak"])

    def process(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the process.

        Parameters
        ----------
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        pandas.DataFrame
            `u` (the share of rows up to `x`), `x`, `value` and `critical`. Where `value` rises, the
            model's hazard is too low; where it falls, too high.
        """
        return self._record.process.table(None, alpha, "x")

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the process, some replicates under the null, and the critical line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the plot.
        """
        from remgof_r.plots.processes import plot_shape

        return plot_shape(self._record.process, ax, alpha)

    def _sections(self) -> list[Section]:
        return ["Test of shape", self.tidy(), *warning_lines(self.warnings)]


def _levels(process: Process) -> pd.DataFrame:
    if process.levels is None:
        raise ModelError(f"{process.label} has no levels: only a random effect or a grouping has.")
    return process.levels.copy()
