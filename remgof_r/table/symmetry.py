"""Finding covariates of undirected dyads that depend on which actor is written first."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import Expression, Scope
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics.base import Statistic
from remgof_r.covariates.values import same_values
from remgof_r.errors import listing, warn
from remgof_r.table.scope import TableScope

_OTHER = {"sender": "receiver", "receiver": "sender"}


def warn_if_one_sided(scope: TableScope, expressions: Iterable[Expression]) -> None:
    """In an undirected table, point out expressions that change if the two actors swap."""
    if scope.rows.directed:
        return
    swapped = _Swapped(scope, scope.definitions)
    found = []
    for expression in expressions:
        if not scope.is_single(expression):  # the levels of a random effect
            own = scope.in_dyads("re", expression)
            values = (expression.evaluate(x) for x in (own, _Swapped(own, scope.definitions)))
        else:
            values = (expression.evaluate(x) for x in (scope, swapped))
        if not same_values(*values):
            found.append(expression.text)
    if found:
        is_hyper = "participants" in scope.names()
        warn(
            f"The dyads are undirected, so the effect of {listing(dict.fromkeys(found))} depends "
            "on the order of the actors' labels. Use symmetric covariates, such as same(x), "
            "abs(difference(x)), I(sender_x + receiver_x) or degree(), and re(actor) for a random "
            "effect of the actors."
            + (" For an attribute x of the participants, write mean(x)." if is_hyper else "")
        )


class _Swapped:
    def __init__(self, scope: Scope, definitions: Mapping[str, Expression]) -> None:
        self._scope = scope
        self._definitions = definitions
        self.size = scope.size

    def names(self) -> list[str]:
        return self._scope.names()

    def column(self, name: str) -> Values:
        if name in self._definitions:
            return self._definitions[name].evaluate(self)
        end, mark, rest = name.partition("_")
        other = _OTHER.get(end, end) + mark + rest
        return self._scope.column(other if other in self.names() else name)

    def lifted(self, function: str, expression: Expression) -> Floats:
        reads = expression.all_columns
        if not any(x in self._definitions or x.partition("_")[0] in _OTHER for x in reads):
            return self._scope.lifted(function, expression)
        swapped = replace(
            expression,
            text=f"swapped: {expression.text}",
            evaluator=lambda scope: expression.evaluator(_Swapped(scope, self._definitions)),
        )
        return self._scope.lifted(function, swapped)

    def statistic(self, stat: Statistic) -> Floats:
        return self._scope.statistic(stat)
