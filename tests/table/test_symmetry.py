import pandas as pd
import pytest
from small_logs import random_log

import remgof_r as rg
from remgof_r.covariates.expression import parse_expression
from remgof_r.table.scope import warn_if_one_sided

pytestmark = pytest.mark.filterwarnings("error")
STAFF = pd.DataFrame(
    {"actor": range(6), "age": [0.3, 0.1, 0.4, 1.5, 0.9, 2], "team": list("uuvvww")}
)
SYMMETRIC = ["same(team)", "abs(gap)", "0.1 + sender_age + receiver_age", "dyad", "degree()"]


def table(directed):
    data = rg.sample(
        random_log(40, 6), design="uniform", risk_set=rg.RiskSet(directed=directed), rng=1
    )
    return data.attach(actors=STAFF).assign(gap="difference(age)")


@pytest.mark.parametrize("text", ["sender", "receiver_team", "sender_age", "2 * gap"])
def test_only_a_one_sided_covariate_of_undirected_dyads_is_pointed_out(text):
    expressions = [*map(parse_expression, [*SYMMETRIC, text])]
    warn_if_one_sided(table(directed=True).scope, expressions)
    with pytest.warns(rg.RemgofWarning) as caught:
        warn_if_one_sided(table(directed=False).scope, expressions)
    assert f"the effect of {text!r} depends" in str(caught[0].message)
