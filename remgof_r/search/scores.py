"""The result of `Fit.score`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import digamma

from remgof_r.display import Displayed, Section
from remgof_r.errors import DataError, is_count
from remgof_r.search.scoring import Scored


class Score(Displayed):
    """How well a fit predicts who acts next in later events, from `Fit.score`.

    Attributes
    ----------
    log_likelihood : float
        The mean over the events of the log probability of what happened.
    mrr : float
        The mean of 1 / rank. The most likely member has the rank 1, and a tie counts as half.
    exact : bool
        Whether every member of every risk set was evaluated.
    log_likelihood_error, mrr_error : float
        If not, the Monte Carlo errors, with bias included. They are 0 for exact scores.
    """

    def __init__(self, scored: Scored) -> None:
        self._record = scored
        log_p, rank, _ = scored.by_event()
        self.log_likelihood = float(log_p.mean())
        self.mrr = float(np.mean(1 / rank))
        self.exact = scored.is_exact
        self.log_likelihood_error, self.mrr_error, self._recent_error = scored.errors()

    def tidy(self, *, k: int | Iterable[int] = (1, 10)) -> pd.DataFrame:
        """Compare the model with two simple rules.

        Parameters
        ----------
        k : int or list of int
            The ranks for the recall.

        Returns
        -------
        pandas.DataFrame
            `predictor`, `log_likelihood`, `mrr` and, for each k, `recall_at_k`: the share of events
            with a rank up to k. "most recent contact" ranks by the time of the last event in either
            direction, and gives no probability. "uniform guess" has the means for a random order.
        """
        limits = list(k) if isinstance(k, Iterable) else [k]
        if not all(map(is_count, limits)):
            raise DataError(f"k={k!r} is not valid. Give whole numbers from 1, such as k=(1, 10).")
        log_size = self._record.log_size
        ranks = self._record.by_event()[1:]
        size = np.exp(log_size.clip(max=700))
        by_chance = np.mean((digamma(size + 1) + np.euler_gamma) / size)
        columns = {
            "predictor": ["model", "most recent contact", "uniform guess"],
            "log_likelihood": [self.log_likelihood, np.nan, -log_size.mean()],
            "mrr": [*(np.mean(1 / x) for x in ranks), by_chance],
        }
        for limit in limits:
            found = [np.mean(x <= limit + 1e-9) for x in ranks]
            columns[f"recall_at_{limit}"] = [*found, np.minimum(limit / size, 1).mean()]
        return pd.DataFrame(columns)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each event.

        Returns
        -------
        pandas.DataFrame
            `event`, its position in the log, with its actors and time. Then the number `at_risk`,
            its `log_likelihood` and `rank`, and its `recent_rank` by the most recent contact.
        """
        return self._record.frame()

    def surprises(self, n: int = 10) -> pd.DataFrame:
        """List the events that the model expected least.

        Parameters
        ----------
        n : int
            How many.

        Returns
        -------
        pandas.DataFrame
            Rows of `to_frame`, from the lowest log-likelihood on.
        """
        if not is_count(n):
            raise DataError(f"n={n!r} is not valid. Give a whole number from 1.")
        return self.to_frame().nsmallest(n, "log_likelihood").reset_index(drop=True)

    def _sections(self) -> list[Section]:
        plan = self._record.plan
        among = "the whole risk set"
        if plan.strata.names:
            among = f"the members with its {' and '.join(plan.strata.names)}"
        title = f"Scores of {len(plan.positions):,} events, each among {among}"
        if plan.not_present:
            title += f"\n{plan.not_present:,} events are not scored: each is an actor's first."
        if not self.exact:
            title += (
                f"\nThey are estimates, with errors of {self.log_likelihood_error:.2g} for the "
                f"log-likelihood, {self.mrr_error:.2g} for the model's mrr and "
                f"{self._recent_error:.2g} for that of the most recent contact. A recall is less "
                "exact than its mrr. exact=True evaluates every member."
            )
        return [title, self.tidy(), "The most surprising events", self.surprises(5)]
