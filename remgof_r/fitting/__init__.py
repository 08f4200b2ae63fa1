"""From a formula and a table to a fit. `fit.py` has the steps in their order."""
