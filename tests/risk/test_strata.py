import pandas as pd
import pytest
from small_logs import controls_of, log_of

import remgof_r as rg

TEAMS = {"a": "u", "b": "u", "c": "v", "d": "v", "z": "w"}


def controls(strata, **options):
    return controls_of(rg.sample(log_of("ac1 bd2"), controls="all", strata=strata, **options))[0]


def teams(key):
    return pd.DataFrame(list(TEAMS.items()), columns=[key, "team"])


@pytest.mark.parametrize(
    ("strata", "expected"),
    [
        ("sender", "ab ad"),
        ("receiver", "bc dc"),
        (TEAMS, "ad bc bd"),
        (pd.Series(TEAMS), "ad bc bd"),
        (teams("id"), "ad bc bd"),
        (teams("sender"), "ab ad ba bc bd"),
        (teams("receiver"), "ad bc bd cd dc"),
        (["sender", TEAMS], "ad"),
        ({("a", "c"): 1, ("b", "d"): 2, ("d", "b"): 1, ("c", "a"): 2}, "db"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no possible control")
def test_each_way_to_give_strata(strata, expected):
    assert controls(strata) == expected.split()


def test_strata_from_a_file(tmp_path):
    path = tmp_path / "kinds.csv"
    path.write_text("from,to,kind\na,c,near\nb,d,near\nc,a,far\n")
    assert controls(str(path)) == ["bd"]


@pytest.mark.parametrize(
    ("strata", "message"),
    [
        ("senders", "Did you mean 'sender'"),
        (len, "mapping from actor to group"),
        ("type", "needs event types"),
        ({"a": 1, "b": 1, "c": 1}, "no group for 'd'"),
        ({**TEAMS, "a": None}, "missing value"),
        ({("a", "c"): 1}, "'b' to 'd'"),
        ({"actor": list("aabcd"), "team": list("uvuvv")}, "contradicts"),
        (teams("sender").assign(floor=1), "exactly one column"),
    ],
)
def test_mistakes_are_named(strata, message):
    with pytest.raises(rg.DataError, match=message):
        controls(strata)


def test_undirected_dyads_have_no_sender():
    with pytest.raises(rg.DataError, match="no sender or receiver"):
        controls("sender", risk_set=rg.RiskSet(directed=False))
