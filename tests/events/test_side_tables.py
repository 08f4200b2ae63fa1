import pandas as pd
import pytest

import remgof_r as rg

LOG = pd.DataFrame({"sender": ["007"], "receiver": ["NA"], "time": [1]})


def dyads(events, **options):
    frame = rg.sample(events, controls="all", risk_set=rg.RiskSet(**options)).to_frame()
    return sorted(frame["sender"] + ">" + frame["receiver"])


@pytest.mark.parametrize("text", ["actor\n007\n7\nNA\n", "age;ID\n1;007\n2;7\n3;NA\n4;7\n"])
def test_actors_from_a_file_stay_as_typed(tmp_path, text):
    path = tmp_path / "actors.csv"
    path.write_text(text)
    assert rg.Events(LOG, actors=path).actors.tolist() == ["007", "7", "NA"]
    events = rg.Events(LOG)
    assert dyads(events, senders=str(path), receivers=["NA"]) == ["007>NA", "7>NA"]
    assert dyads(events, senders=["007"], receivers=path) == ["007>7", "007>NA"]


def test_pairs_from_a_file_stay_as_typed(tmp_path):
    path = tmp_path / "pairs.csv"
    path.write_text("from,to\n007,NA\n7,NA\n")
    assert dyads(rg.Events(LOG), allowed=path) == ["007>NA", "7>NA"]


def test_a_list_of_actors_is_never_a_guessed_column():
    with pytest.raises(rg.DataError, match="receivers= needs a column 'actor'"):
        rg.RiskSet(receivers=LOG)
