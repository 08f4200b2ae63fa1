"""Cells that list actors: authors' names, where=, and the messages about them."""

import ast
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")

PAPERS = [[0, 1, 2], [1], [2, 0], [3, 1, 0, 2]]
INVERTED = ["Smith, J.", "Lee, K.-H.", "van der Berg, A. B.", "O'Neil, É."]
FULL = ["Smith, John", "Lee, Kim", "van der Berg, Anna B.", "O'Neil, Émile"]
SPLITS = [None, ",", ", ", ".,", ";"]


def papers(names, between, before_last=None):
    lists = [[names[i] for i in paper] for paper in PAPERS]
    cells = [
        (before_last or between).join(filter(None, [between.join(x[:-1]), x[-1]])) for x in lists
    ]
    return pd.DataFrame({"who": cells, "time": range(len(cells))}), list(map(set, lists))


def teams(frame, **options):
    events = rg.Events(frame, participant="who", **options)
    return list(map(set, events.to_frame()["participants"]))


def column(*cells):
    return pd.DataFrame({"who": cells, "time": range(len(cells))})


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("marks", [[", "], [", ", ", & "], [", ", " and "], ["; "], [" and "]])
@pytest.mark.parametrize(
    "names",
    [
        INVERTED,
        [name.upper() for name in INVERTED],
        ["Smith J.", "Lee K.H.", "van der Berg A.B.", "Ivanov Yu.P."],
        ["Smith, J., Jr.", "Lee Jr., K.", "Wu, X., III", "The ATLAS Collaboration"],
    ],
)
def test_authors_with_initials_are_read_with_any_separator(names, marks, split):
    frame, expected = papers(names, *marks)
    assert teams(frame, split=split) == expected


def test_a_name_is_not_split_unless_lists_are_expected():
    log = pd.DataFrame({"from": "a", "to": ["Procter S.A. & Co K.G.", "Smith, Jones et al."]})
    with pytest.warns(rg.RemgofWarning, match="counts as one actor"):
        assert rg.Events(log).to_frame()["receiver"].tolist() == log["to"].tolist()


@pytest.mark.parametrize(
    ("cells", "split", "actors"),
    [
        (["Li, J. A.; Wu, K.", "Li, J.A.; Wu, K"], ";", ["Li, J.A.", "Wu, K."]),
        (["Ann, Bob", "Ann, Cy, Dan, Bob", "Ann, Dan"], ",", ["Ann", "Bob", "Cy", "Dan"]),
        (["['a' 'b c']", "{'a', 'd'}"], None, ["a", "b c", "d"]),
        (["[ 2 30]", "[2]"], None, ["2", "30"]),
    ],
)
def test_members_are_neither_split_nor_doubled(cells, split, actors):
    events = rg.Events(pd.DataFrame({"who": cells}), participant="who", split=split)
    assert list(map(str, events.actors)) == actors


def test_a_given_separator_is_the_only_one():
    log = pd.DataFrame({"who": ["Garcia M., Juan C.; Lee, K.", "Lee, K."]})
    with pytest.warns(rg.RemgofWarning, match="counts as one actor"):
        events = rg.Events(log, participant="who", split=";")
    assert events.actors.tolist() == ["Garcia M., Juan C.", "Lee, K."]


def test_where_may_keep_only_cells_with_one_member():
    log = pd.DataFrame({"who": ["a;b", "a"], "time": [1, 2]})
    assert len(rg.Events(log, participant="who", split=";", where={"time": 2})) == 1


@pytest.mark.parametrize("split", [split for split in SPLITS if split])
def test_authors_in_every_role(split, tmp_path):
    frame, expected = papers(INVERTED, ", ")
    path = tmp_path / "papers.csv"
    frame.assign(journal="Nature").to_csv(path, index=False)
    dyads = rg.read_events(path, sender="journal", receiver="who", split=split).to_frame()
    assert dyads.groupby("time")["receiver"].agg(set).tolist() == expected
    options = {"sender": "who", "receiver": "journal", "split": split}
    with pytest.raises(rg.DataError, match="'who' has several senders.*line 2.*group='row'"):
        rg.read_events(path, **options)
    events = rg.read_events(path, **options, two_mode=True, group="row")
    assert list(map(set, events.to_frame()["senders"])) == expected


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(
    ("names", "between"),
    [
        (FULL, " and "),
        (FULL, "; "),
        (["Smith, J", "Lee, KH", "van der Berg, AB", "O'Neil, E"], "; "),
        (["Smith J", "Lee KH", "van der Berg AB", "O'Neil E"], ", "),
    ],
)
def test_other_names_are_read_or_get_advice_that_works(names, between, split):
    frame, expected = papers(names, between)
    try:
        read = teams(frame, split=split)
    except rg.DataError as error:
        read = teams(frame, split=ast.literal_eval(re.findall("set split=('.*?')", str(error))[0]))
    assert read == expected


@pytest.mark.parametrize("split", SPLITS)
def test_full_names_between_commas_are_refused(split):
    with pytest.raises(rg.DataError, match="put ';' between them"):
        teams(papers(FULL, ", ")[0], split=split)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(
    "cell", ["Wu, X., et al.", "Wu X. et al.", "Wu, X.; et al", "Wu, Xi and others"]
)
def test_a_list_without_all_authors_is_refused(cell, split):
    with pytest.raises(rg.DataError, match="'who' .* leaves out some authors, in row 1"):
        teams(column("Smith, J., Lee, K.", cell), split=split)


def test_a_name_without_initials_between_commas_is_refused():
    with pytest.raises(rg.DataError, match="commas inside names, in row 1"):
        teams(column("Smith, J., Lee, K.", "Smith, J., Wu, Xi"), split=",")


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (["Smith J, Lee KH.", "Lee KH, Wu X."], {"Smith J", "Lee KH", "Wu X."}),
        (["Smith, J., Lee, K", "Lee, K., Smith, J", "Lee, K"], {"Smith, J.", "Lee, K."}),
    ],
)
def test_the_last_author_is_spelled_as_elsewhere(cells, names):
    assert set().union(*teams(column(*cells), split=",")) == names


@pytest.mark.parametrize(
    "cells",
    [
        ["A, B, C, D", "B, A"],
        ["A., B., C.", "A.B., C.D."],
        ["Ann B., Tom, Kim", "Tom, Ann B."],
        ["J. Smith, K. Lee", "K. Lee, A. Wu, J. Smith, B. Li"],
        ["John Smith, Kim Lee, Ann Wu, Bo Li", "John Smith, Kim Lee"],
        ["France, UK, Germany, US", "UK, France", "US, UK, Spain"],
        ["Ann, Bob, Cy, Di", "Bob, Ann, Di, Cy"],
        ["Sales, Research and Design, Legal", "Legal, Sales, HR"],
    ],
)
def test_ordinary_lists_are_split_at_every_comma(cells):
    assert teams(column(*cells), split=",") == [set(cell.split(", ")) for cell in cells]


def test_cited_works_are_labels():
    works = ["Smith, J., Lee, K., Ties (2020) Nature", "Wu et al., 2019", "Li, Y., et al. (2001)"]
    assert teams(column("; ".join(works)), split=";") == [set(works)]


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        ("Smith, John and Lee, Kim", "set split=' and '"),
        ("Smith, J., Wu, Xi, Lee, K.", "put ';' between"),
        ("J. Smith, K. Lee and X. Wu", "put ';' between"),
        ("Smith, John", "put ';' between"),
        ("['John', 'Kim']", "set split=','"),
    ],
)
def test_the_warning_of_a_list_advises_no_separator_that_is_inside_names(cell, advice):
    with pytest.warns(rg.RemgofWarning, match=f"'who' has .* in row 1.*several, {advice}"):
        rg.Events(column("Kim", cell).assign(sender="John"), receiver="who")


LISTS = [["a", "b", "x"], ["x", "y"], ["a"], ["b", "y"], ["ab"]]
FORMS = [
    (LISTS, None),
    (list(map(tuple, LISTS)), None),
    (list(map(np.array, LISTS)), None),
    (pd.arrays.ArrowExtensionArray(pa.array(LISTS)), None),
    (list(map("; ".join, LISTS)), ";"),
    (pd.Categorical(list(map("|".join, LISTS))), "|"),
]


@pytest.mark.parametrize(("cells", "split"), FORMS)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("participants", {"participant": "who"}),
        ("receivers", {"sender": "other", "receiver": "who"}),
        ("senders", {"sender": "who", "receiver": "other", "two_mode": True}),
    ],
)
def test_where_keeps_whole_hyperevents_with_a_wanted_member(cells, split, name, options):
    frame = pd.DataFrame({"who": cells, "other": "z", "time": range(5)})
    events = rg.Events(frame, group="row", split=split, where={"who": ["a", "b"]}, **options)
    assert events.to_frame()[name].tolist() == [("a", "b", "x"), ("a",), ("b", "y")]
    assert events.dropped == {"where": 2}


@pytest.mark.parametrize(("cells", "split"), FORMS)
def test_where_gives_the_dyads_of_a_log_with_a_row_for_each_receiver(cells, split):
    frame = pd.DataFrame({"from": "z", "to": cells, "time": range(5)})
    events = rg.Events(frame, split=split, where={"to": ["a", "b"]})
    long = frame.assign(to=LISTS).explode("to").query("to in ['a', 'b']")
    assert events.to_frame().to_numpy().tolist() == long.to_numpy().tolist()
    assert events.dropped == {"where": 4}  # two rows, and x and y in the others


def test_where_splits_text_only_in_the_columns_of_actors():
    frame = column("a;b", "b;c").assign(topic=["x;y", "x"], tags=[["p", "q"], ["q"]])
    assert teams(frame, split=";", where={"topic": "x"}) == [{"b", "c"}]
    assert teams(frame, split=";", where={"tags": "p"}) == [{"a", "b"}]
    with pytest.raises(rg.DataError, match="no row has who 'd'"):
        teams(frame, split=";", where={"who": "d"})


def test_where_selects_authors_in_a_file(tmp_path):
    frame, expected = papers(INVERTED, ", ")
    frame.to_csv(tmp_path / "papers.csv", index=False)
    options = {"participant": "who", "split": ",", "where": {"who": "Lee, K.-H."}}
    events = rg.read_events(tmp_path / "papers.csv", **options)
    assert list(map(set, events.to_frame()["participants"])) == [expected[i] for i in (0, 1, 3)]


def test_split_is_not_for_the_commas_of_a_dyads_sender():
    frame = pd.DataFrame({"from": ["Smith, John"], "to": ["a,b"], "time": [1]})
    assert list(rg.Events(frame, split=",").actors) == ["Smith, John", "a", "b"]
    with pytest.raises(rg.DataError, match="several senders"):
        rg.Events(frame.assign(**{"from": "c;d"}), split=";")


@pytest.mark.parametrize("group", [None, "row", "id"])
@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("c,", {}, "'mailed' has a missing value"),
        ("c,|", {}, "'mailed' has a missing value"),
        ("c,[]", {}, "'mailed' has a missing value"),
        (",a|b", {}, "'writer' has a missing value"),
        ("a|b,c", {}, "'writer' has several senders"),
        ("c,a|#REF!", {}, "'mailed' has '#REF!'"),
        ("c,a|1.2E+18", {}, "'mailed' has an id that a spreadsheet has rounded"),
        ("c,a|c", {"loops": "error"}, "'mailed' has a self-loop of 'c'"),
        ("c,a|d", {"actors": list("abc")}, "'mailed' has 'd', who is not in actors="),
    ],
)
def test_messages_name_the_column_and_the_line(row, options, message, group, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(f"writer,mailed,time,id\na,b|c,1,1\n{row},2,2\nb,a,3,3\n")
    with pytest.raises(rg.DataError, match=f"Column {message}.* in line 3"):
        rg.read_events(path, sender="writer", receiver="mailed", split="|", group=group, **options)


@pytest.mark.parametrize("cell", [{"name": "a"}, [["a"], "b"]])
@pytest.mark.parametrize("where", [None, {"who": "a"}])
def test_a_cell_that_is_no_flat_list_is_refused(cell, where):
    with pytest.raises(rg.DataError, match="'who' has several labels.* index 1"):
        teams(column(["a", "b"], cell), where=where)


@pytest.mark.slow
def test_given_controls_may_list_authors():
    events = rg.Events(papers(INVERTED, ", ")[0], participant="who")
    controls = pd.DataFrame({"event": [2], "participants": ["Smith, J., Lee, K.-H."]})
    table = rg.sample(events, controls=controls).to_frame()
    assert set(table.query("case == 0")["participants"].iloc[0]) == set(INVERTED[:2])
