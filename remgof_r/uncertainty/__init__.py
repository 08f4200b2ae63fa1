"""Standard errors that allow for dependence between events, and for estimated variances."""
