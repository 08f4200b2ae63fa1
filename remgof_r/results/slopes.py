"""The covariance of a model whose decays were estimated too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import LINEAR, Term
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.design.matrix import MixedMatrix
from remgof_r.engines.iterative.covariance import Factored, IterativeCovariance
from remgof_r.engines.solution import Covariance, DenseCovariance, Inference, Solution
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint
from remgof_r.likelihood.information import ScoreCovariance
from remgof_r.likelihood.likelihood import Likelihood
from remgof_r.likelihood.store import Store, likelihood_of
from remgof_r.table.table import CaseControl


def widened(
    design: Design,
    likelihood: AnyLikelihood,
    solution: Solution,
    table: CaseControl,
    slopes: list[Floats],
) -> tuple[Design, AnyLikelihood, Solution]:
    """Append a linear term with the coefficient 0 for each column of `slopes`."""
    terms = (Term(f"decay {i + 1}", LINEAR, (parse_expression("0"),)) for i in range(len(slopes)))
    wider = replace(design, parts=(*design.parts, *map(Part, terms)))
    if isinstance(likelihood, Likelihood):
        added = MixedMatrix.of(np.column_stack(list(map(table.outcome.pairs.contrast, slopes))))
        likelihood = replace(likelihood, differences=likelihood.differences.beside(added))
    else:
        inputs = [
            *(read_inputs(x.term, table.scope) for x in design.parts),
            *(Inputs((x,)) for x in slopes),
        ]
        store = Store("memory", -1)
        likelihood = likelihood_of(
            wider, inputs, likelihood.offset, table.outcome, "structured", store
        )
    old = solution.inference
    ones = np.ones(len(slopes))
    coef = np.append(solution.coef, 0 * ones)
    point = likelihood.at(coef)
    covariance: Covariance = IterativeCovariance(Factored(wider, point, solution.smoothing))
    if isinstance(old.covariance, DenseCovariance):
        penalty = wider.total_penalty(solution.smoothing)
        total = point.information + penalty
        size = np.sqrt(np.outer(total.diagonal(), total.diagonal())).clip(1e-300)
        inverse = np.linalg.inv(total / size + 1e-14 * np.eye(len(total))) / size
        covariance = DenseCovariance(point.information, penalty, inverse)
    edf = np.append(old.edf, ones)
    edf1 = np.append(old.edf1, ones)
    inference = Inference(covariance, edf, edf1, old.df + len(slopes))
    return wider, likelihood, replace(solution, coef=coef, inference=inference, lines=None)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The `Covariance` of the first `width` coefficients of a wider model."""

    wider: Covariance
    width: int

    @classmethod
    def of(cls, wider: Covariance, width: int) -> Covariance:
        """A dense covariance stays dense."""
        return (
            cls(wider, width).dense() if isinstance(wider, DenseCovariance) else cls(wider, width)
        )

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        return self.wider.variances(columns, matrix)

    def block(self, columns: slice) -> Floats:
        """See `Covariance`."""
        return self.wider.block(columns)

    def times(self, values: Floats) -> Floats:
        """See `Covariance`."""
        assert isinstance(self.wider, IterativeCovariance)
        padded = np.zeros((self.wider.factored.design.width, *values.shape[1:]))
        padded[: self.width] = values
        return self.wider.times(padded)[: self.width]

    def around(self, point: AnyPoint, middle: ScoreCovariance, penalised: bool) -> Covariance:
        """See `Covariance`. The point is that of the wider model."""
        return Marginal(self.wider.around(point, middle, penalised), self.width)

    def dense(self) -> DenseCovariance:
        """The information is what remains after the other coefficients are estimated."""
        whole = self.wider.dense()
        own = slice(self.width)
        rest = slice(self.width, None)
        shared = whole.information[rest, own]
        used = shared.T @ np.linalg.pinv(whole.information[rest, rest]) @ shared
        return DenseCovariance(
            whole.information[own, own] - used, whole.penalty[own, own], whole.matrix[own, own]
        )
