"""The statistics of the first 1,000 Enron mails, against those of eventnet 1.3."""

import eventnet
import pandas as pd
import pytest
from hyper_logs import values
from numpy.testing import assert_allclose

import remgof_r as rg


@pytest.fixture(scope="module")
def both(data_dir):
    events, people = eventnet.mails(data_dir / "enron_events.csv")
    theirs = pd.read_csv(data_dir / "enron_hyperevents.csv")
    theirs["event"] = theirs["IS_OBSERVED"].cumsum() - 1
    controls = theirs.query("IS_OBSERVED == 0").rename(columns={"TARGET": "receivers"})
    return rg.sample(events, controls=controls[["event", "receivers"]]).attach(
        actors=people
    ), theirs


@pytest.mark.slow
def test_the_rows_are_the_same(both):
    ours, theirs = both[0].to_frame(), both[1]
    assert len(eventnet.COLUMNS) == 28 == len(theirs.loc[:, "num.receivers":].columns) - 2
    for own, name in ((ours["receivers"], "TARGET"), (zip(ours["sender"]), "SOURCE")):
        listed = [sorted(map(int, cell.strip("|").split("|"))) for cell in theirs[name]]
        assert list(map(sorted, own)) == listed
    assert ours["size"].tolist() == theirs["num.receivers"].tolist()


@pytest.mark.parametrize("name", eventnet.COLUMNS)
def test_statistic(both, name):
    data, theirs = both
    assert theirs[name].max() > 0
    assert_allclose(values(data, eventnet.COLUMNS[name]), theirs[name], rtol=0, atol=1e-4)
