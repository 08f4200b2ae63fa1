import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

VALUES = np.arange(16.0).reshape(4, 4)
LABELS = [list("rsij"), [0, 1, 2, 3], [7, 3, 10, 5], ["007", "7", "NA", "1.10"]]


def events_among(labels):
    return rg.Events(pd.DataFrame({"sender": labels[:1], "receiver": labels[1:2]}), actors=labels)


def assert_values(labels, dyads, name):
    frame = rg.sample(events_among(labels), controls="all").attach(dyads=dyads).to_frame()
    pairs = zip(frame.sender, frame.receiver, strict=True)
    assert frame[name].tolist() == [VALUES[labels.index(s), labels.index(r)] for s, r in pairs]


@pytest.mark.parametrize("labels", LABELS)
def test_frames_and_files(labels, tmp_path):
    matrix = pd.DataFrame(VALUES, index=labels, columns=labels).iloc[[2, 0, 3, 1]]
    assert_values(labels, matrix, "value")
    assert_values(labels, {"km": matrix.rename_axis("id").reset_index()}, "km")
    assert_values(labels, matrix.T.rename_axis(index="receiver"), "value")
    matrix.to_csv(tmp_path / "km.csv")
    matrix.to_excel(tmp_path / "km.xlsx")
    for name in ("km.csv", "km.xlsx"):
        assert_values(labels, tmp_path / name, "km")


def test_missing_labels():
    assert_values(list("abcd"), pd.DataFrame(VALUES, columns=list("abcd")), "value")
    assert_values([1, 2, 3, 4], VALUES, "value")
    assert_values([0, 1, 2, 3], pd.DataFrame(VALUES), "value")
    small = rg.sample(events_among([1, 2, 3]), design="uniform").attach(dyads=VALUES[:3, :3])
    assert small.to_frame()["value"][0] == VALUES[0, 1]
    with pytest.raises(rg.DataError, match="which actor"):
        assert_values([3, 2, 1, 0], VALUES, "value")


@pytest.mark.parametrize("labels", LABELS[:2])
def test_risk_sets_and_strata(labels):
    def dyads(**options):
        frame = rg.sample(events_among(labels), controls="all", **options).to_frame()
        return set(zip(frame.sender, frame.receiver, strict=True))

    upper = pd.DataFrame(np.triu(np.ones((4, 4), int), 1), index=list(labels), columns=list(labels))
    wanted = {(s, r) for i, s in enumerate(labels) for r in labels[i + 1 :]}
    assert dyads(risk_set=rg.RiskSet(allowed=upper)) == wanted
    assert dyads(risk_set=rg.RiskSet(forbidden=upper == 0)) == wanted
    assert dyads(strata=upper) == wanted
    with pytest.raises(rg.DataError, match="Mark pairs 1"):
        rg.RiskSet(allowed=upper * 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,c\na,-,1,2\nb,1,-,x\nc,1,2,-\n", "'x'.*b to c"),
        (",a,b,c\na,0,1,2\nb,1,0,3\nd,1,2,0\n", "'c', 'd' only in"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(rg.DataError, match=message):
        assert_values(list("abc"), tmp_path / "m.csv", "m")


@pytest.mark.parametrize(
    "items", [[1, 2, 3], ["x", "007", "7"], ["x", "y"], [1, 2, 3, 4, 5], [8, 9]]
)
def test_senders_by_other_receivers(items, tmp_path):
    log = pd.DataFrame({"sender": [1, 2, 1, 2, 1][: len(items)], "receiver": items})
    events = rg.Events(log, two_mode=True)
    matrix = pd.DataFrame(np.arange(2 * len(items)).reshape(2, -1), index=[2, 1], columns=items)
    matrix.to_csv(tmp_path / "m.csv")
    for given in (matrix, tmp_path / "m.csv", matrix.T.rename_axis("receiver")):
        frame = rg.sample(events, controls="all").attach(dyads={"x": given}).to_frame()
        pairs = zip(frame.sender, frame.receiver, strict=True)
        assert frame.x.tolist() == [matrix.loc[int(s), r] for s, r in pairs]
    frame = rg.sample(events, risk_set=rg.RiskSet(forbidden=matrix == 0), controls="all").to_frame()
    assert len(frame) == len(log) * (matrix.size - 1)
    assert not ((frame.sender == 2) & (frame.receiver == items[0])).any()


def test_some_rows_of_a_list_without_names_are_no_matrix():
    pairs = pd.DataFrame([[0, 1, 5], [1, 2, 6], [2, 0, 7], [3, 0, 8], [3, 1, 9]]).iloc[
        [0, 1, 3, 4, 2]
    ]
    with pytest.raises(rg.DataError, match="needs one column 'sender'"):
        rg.sample(events_among([0, 1, 2, 3]), design="uniform").attach(dyads=pairs)
