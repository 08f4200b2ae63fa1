"""The goodness-of-fit tests by their definitions: dense matrices, and a loop over the sets."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import sqrtm
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.diagnostics.resampling.draws import Draws, Multipliers

EVERY_KIND = (
    "x + c + s(u, k=5) + re(g) + tv(z, k=4) + te(hour, v, k=3) + re(h, by=w) + s(rough, by=on, k=4)"
    " + offset(0.1 * w)"
)
DESIGNS = ["one", "three", "unequal", "tied"]


@cache
def mixed_fit(design):
    """A fit with every kind of term. "tied" has unequal sets, and about three at each instant."""
    controls = {"one": 1, "three": 3}.get(design, (1, 4))
    frame = long_table(450, controls=controls)
    if design == "tied":
        frame["time"] = np.round(frame["time"] * 15) / 15
    probability = "chance" if design == "unequal" else None
    return rg.fit(EVERY_KIND, table_of(frame, probability=probability))


def inverse(matrix):
    """The pseudo-inverse at a unit diagonal, and the rank."""
    size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scale = np.outer(size, size)
    rank = np.linalg.matrix_rank(matrix / scale, tol=1e-10, hermitian=True)
    return np.linalg.pinv(matrix / scale, 1e-11, hermitian=True) / scale, rank


def indicators(labels):
    """One column for each label, in sorted order."""
    return pd.get_dummies(np.asarray(labels)).to_numpy(float)


class Dense:
    """Each set's score and information, for the model's columns and then those of `extra`."""

    def __init__(self, fit, extra=None):
        frame, likelihood = fit.data.to_frame(), fit.likelihood
        control = frame["case"].to_numpy() == 0
        # Adding a constant to a set's rows changes nothing, so the case's row can be zero.
        rows, offset = np.zeros((len(frame), len(fit.coef))), np.zeros(len(frame))
        rows[control], offset[control] = -likelihood.differences.to_array(), -likelihood.offset
        hazard = np.exp(rows @ fit.coef + offset)
        self.fit, self.model = fit, slice(0, len(fit.coef))
        if extra is not None:
            rows = np.column_stack([rows, extra])
        self.extra = slice(len(fit.coef), rows.shape[1])
        sets = []
        for members in np.split(np.arange(len(frame)), np.flatnonzero(~control)[1:]):
            p = hazard[members] / hazard[members].sum()
            centred = rows[members] - p @ rows[members]
            sets.append((centred[0], centred.T @ (p[:, None] * centred), (1 - p @ p) / 2))
        self.scores, self.information, self.spread = map(np.array, zip(*sets, strict=True))
        self.times, self.instant = np.unique(frame["time"][~control], return_inverse=True)

    def by_instant(self, values):
        return np.array([values[self.instant == i].sum(axis=0) for i in range(len(self.times))])

    def bridge(self, columns, weights, variance):
        """The cumulated centred scores, their squared norms after whitening, and the rank."""
        steps = self.by_instant(weights[:, None] * self.scores[:, columns])
        steps -= steps.mean(axis=0)
        covariance = steps.T @ steps
        if variance == "information":
            covariance = np.tensordot(weights**2, self.information[:, columns, columns], 1)
        (matrix, rank), path = inverse(covariance), steps.cumsum(axis=0)
        return path, np.einsum("ki,ij,kj->k", path, matrix, path), rank

    def ends(self, blocks=100):
        """The last instant of each block."""
        count = len(self.times)
        return np.setdiff1d(count * np.arange(blocks + 1) // blocks, 0) - 1

    def corrected(self, columns, replicates, seed, multipliers="sign", blocks=100):
        """C(u) = G(u) - D(u) I^+ G(1), as (1 + replicates, blocks, columns), the observed first."""
        steps = self.steps(replicates, seed, multipliers)
        levels = self.fit.design.is_level
        if columns != self.extra and levels[columns].all() and not levels.all():
            steps = self.level_steps(replicates, seed, multipliers)
        return steps.cumsum(axis=1)[:, self.ends(blocks), columns]

    def steps(self, replicates, seed, multipliers):
        """The step of C at each instant, as (1 + replicates, instants, columns)."""
        g, v, model = self.by_instant(self.scores), self.by_instant(self.information), self.model
        draws = Draws.of(replicates, multipliers, seed)
        factors = Multipliers(draws, slice(0, 1 + replicates)).take(len(g))
        solve = inverse(v.sum(axis=0)[model, model])[0]

        def corrected(scores):
            return scores - v[:, :, model] @ (solve @ scores[:, model].sum(axis=0))

        r = corrected(g)
        restored = r + np.einsum("kij,kj->ki", v[:, :, model], r[:, model] @ solve) / 2
        return np.array([r, *(corrected(f[:, None] * restored) for f in factors.T[1:])])

    def level_steps(self, replicates, seed, multipliers):
        """The same, but the other terms are corrected with the penalty on the levels."""
        g, v, model = self.by_instant(self.scores), self.by_instant(self.information), self.model
        levels, total = self.fit.design.is_level, v.sum(axis=0)[model, model]
        draws = Draws.of(replicates, multipliers, seed)
        factors = Multipliers(draws, slice(0, 1 + replicates)).take(len(g))
        r = self.steps(1, seed, multipliers)[0]
        restored = r + np.einsum("kij,kj->ki", v[:, :, model], r[:, model] @ inverse(total)[0]) / 2
        ridge = self.fit.penalty.diagonal() * levels
        to_core = inverse(total + np.diag(ridge))[0][~levels]
        normal = np.random.default_rng([seed, 1]).standard_normal((1 + replicates, len(to_core)))
        from_effects = normal @ np.real(sqrtm(to_core * ridge @ to_core.T))

        def corrected(scores, observed, noise):
            end, shift = scores[:, model].sum(axis=0), np.zeros(len(total))
            shift[~levels] = to_core @ (end * ~levels) if observed else to_core @ end + noise
            shift[levels] = (
                inverse(total[np.ix_(levels, levels)])[0] @ (end - total @ shift)[levels]
            )
            return scores - v[:, :, model] @ shift

        others = zip(factors.T[1:], from_effects[1:], strict=True)
        replicated = (corrected(f[:, None] * restored, False, x) for f, x in others)
        return np.array([corrected(g, True, None), *replicated])

    def size_ratio(self, columns, seed, multipliers="sign"):
        """The observed steps' sum of squares, over its mean in the first eight replicates."""
        sizes = self.norms(columns, self.steps(8, seed, multipliers)[:, :, columns])[0].sum(axis=1)
        return sizes[0] / sizes[1:].mean()

    def norms(self, columns, paths):
        """The squared norms of such paths after whitening, and the rank."""
        g = self.by_instant(self.scores)[:, columns]
        matrix, rank = inverse(g.T @ g)
        return np.einsum("bki,bki->bk", paths @ matrix, paths), rank

    def end_point(self, columns):
        """The score test of these columns, with the empirical variance."""
        g, total = self.by_instant(self.scores), self.information.sum(axis=0)
        slope = inverse(total[self.model, self.model])[0] @ total[self.model, columns]
        left = g[:, columns] - g[:, self.model] @ slope
        # The sum of squares that a regression of ones on what is left explains.
        solution, _, rank, _ = np.linalg.lstsq(left, np.ones(len(left)), rcond=1e-6)
        return (left @ solution).sum(), rank


def as_reported(norms, rank):
    """In one dimension, a statistic is an absolute value and not its square."""
    return np.sqrt(norms) if rank == 1 else norms


def share_as_large(statistics):
    """The Monte Carlo p-value of the first statistic."""
    return np.mean(statistics >= statistics[0])
