"""A user's own statistic: in tables, in simulations and in worker processes."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from other_rows import redrawn

import remgof_r as rg

BUILT_IN = "reciprocity(form='count', weighted=True, type='x')"


class Received(rg.CustomStatistic):
    def __init__(self):
        self.total = Counter()

    def update(self, event):
        if event.type == "x":
            self.total[event.sender, event.receiver] += event.weight

    def value(self, sender, receiver, time):
        return self.total[receiver, sender]


def simulate(term, **options):
    def weights(rng, size):
        return rng.uniform(1, 2, size)

    marks = {"types": ["x", "y"], "weights": weights, "recipients": 2}
    return rg.simulate({term: 0.5}, actors=list("abcd"), n_events=200, rng=1, **marks, **options)


@pytest.fixture(scope="module")
def events():
    return simulate(f"log1p({BUILT_IN})")


@pytest.mark.slow
def test_it_sees_what_a_built_in_sees_and_is_left_unchanged(events):
    mine = Received()
    frame = (
        rg.sample(events, design="uniform", controls=3, rng=1)
        .assign(mine=mine, theirs=BUILT_IN)
        .to_frame()
    )
    assert frame["mine"].max() > 5
    np.testing.assert_allclose(frame["mine"], frame["theirs"])
    assert not mine.total


def test_it_drives_a_simulation_as_a_built_in_does():
    # With one bound for both, the same seed gives the same candidates.
    mine = simulate("log1p(mine)", covariates={"mine": Received()}, max_hazard=10)
    pd.testing.assert_frame_equal(
        mine.to_frame(), simulate(f"log1p({BUILT_IN})", max_hazard=10).to_frame()
    )
    assert len(simulate("log1p(mine)", covariates={"mine": Received()})) == 200


def test_it_gets_labels_not_positions():
    class Label(Received):
        def value(self, sender, receiver, time):
            return sender

    log = pd.DataFrame({"sender": [30, 10], "receiver": [10, 30], "time": [1, 2]})
    frame = rg.sample(rg.Events(log), design="uniform", rng=1).assign(label=Label()).to_frame()
    assert frame["label"].tolist() == [30, 10, 10, 30]


def test_it_travels_to_workers_with_the_data(events):
    class Local(rg.CustomStatistic):  # as in a script or a notebook: no worker can import it
        seen = 0

        def update(self, event):
            self.seen += 1

        def value(self, sender, receiver, time):
            return self.seen

    data = rg.sample(events, design="uniform", rng=1).assign(seen=Local())
    (frame,) = Parallel(2)([delayed(lambda d: redrawn(d, 2).to_frame())(data)])
    assert frame.query("case == 1")["seen"].tolist() == np.arange(0, 200, 2).repeat(2).tolist()


def test_state_shared_between_copies_is_refused(events):
    class Shared(Received):
        total = Counter()  # noqa: RUF012

        def __init__(self):
            pass

    with pytest.raises(rg.DataError, match="state outside its instance"):
        rg.sample(events, design="uniform", rng=1).assign(shared=Shared())


def test_a_value_that_is_no_number_is_refused(events):
    class Forgetful(Received):
        def value(self, sender, receiver, time):
            return self.total.get((sender, receiver))

    with pytest.raises(rg.DataError, match=r"Forgetful\.value returned None"):
        rg.sample(events, design="uniform", rng=1).assign(x=Forgetful())
