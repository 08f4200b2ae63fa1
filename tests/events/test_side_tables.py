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


def ages(labels, table):
    events = rg.Events(pd.DataFrame({"sender": labels, "receiver": labels[1:] + labels[:1]}))
    frame = rg.sample(events, design="uniform", rng=1).attach(actors=table).to_frame()
    return frame.query("case == 1").filter(like="sender_").to_dict("list")


def test_row_numbers_are_not_taken_for_actors(tmp_path):
    staff, path = pd.DataFrame({"person": [2, 0, 1], "age": [30, 40, 50]}), tmp_path / "a.csv"
    staff.to_csv(path)
    for table in (path, pd.read_csv(path)):
        with pytest.raises(rg.DataError, match="Name the right one 'actor'"):
            ages([0, 1, 2], table)
    staff.rename(columns={"person": "actor"}).to_csv(path)
    assert ages([0, 1, 2], path) == {"sender_age": [40, 50, 30]}
    staff.assign(person=[7, 8, 9]).to_csv(path)
    assert ages([7, 8, 9], path) == {"sender_age": [30, 40, 50]}
    assert ages([0, 1, 2], path) == {"sender_person": [7, 8, 9], "sender_age": [30, 40, 50]}


@pytest.mark.parametrize("top", [",Staff\nperson,age", '"Staff"\n"actor","age"', ",age"])
def test_a_title_is_told_from_a_header_above_row_names(tmp_path, top):
    (tmp_path / "a.csv").write_text(top + '\n"a",1\n"b",2\n"c",3\n')
    assert ages(list("abc"), tmp_path / "a.csv") == {"sender_age": [1, 2, 3]}


@pytest.mark.parametrize("above", ["", "Staff\n", "Exported,2021-03-04,\n,,\n", "# a note\n"])
@pytest.mark.parametrize("header", ["person,age,team", ",age,team", "age,team"])
@pytest.mark.parametrize("first", ["NA", "1"])
def test_a_header_with_unknown_names(tmp_path, above, header, first):
    (tmp_path / "a.csv").write_text(f"{above}{header}\nd,{first},u\na,1,u\nb,2,v\nc,3,u\n")
    assert ages(list("abc"), tmp_path / "a.csv") == {
        "sender_age": [1, 2, 3],
        "sender_team": list("uvu"),
    }


def test_a_list_of_names_with_spaces_is_one_column(tmp_path):
    (tmp_path / "a.csv").write_text("name\nAnn Lee\nBo Ray\n007\nNA\n")
    assert rg.Events(LOG, actors=tmp_path / "a.csv").actors.tolist()[:2] == ["Ann Lee", "Bo Ray"]


def test_a_header_whose_last_column_has_no_name(tmp_path):
    (tmp_path / "a.csv").write_text("Employee,age,\na,1,u\nb,2,v\nc,3,u\n")
    assert ages(list("abc"), tmp_path / "a.csv")["sender_age"] == [1, 2, 3]


@pytest.mark.parametrize("corner", ["", "\t"])
def test_a_matrix_of_actors_that_are_named_like_roles(tmp_path, corner):
    rows = "user1\tuser2\tuser3\nuser1\t\t1\t2\nuser2\t3\t\t4\nuser3\t5\t6\t\n"
    (tmp_path / "km.tsv").write_text(corner + rows)
    log = pd.DataFrame({"from": ["user1", "user2", "user3"], "to": ["user2", "user3", "user1"]})
    table = rg.sample(rg.Events(log), design="uniform", rng=1).attach(dyads=tmp_path / "km.tsv")
    assert table.to_frame().query("case == 1")["km"].tolist() == [1, 4, 5]
