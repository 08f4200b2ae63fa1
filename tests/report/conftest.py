"""One model with every kind of term, on a dated log whose labels invite trouble."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

LABELS = [
    "<script>alert(1)</script>",
    r"$\frac{a$",
    "=1+1",
    "@home",
    "007",
    "1234567890123456789",
    "Zoë & 李",
    'say "a,b"',
]


@pytest.fixture(scope="session")
def labels():
    return LABELS


@pytest.fixture(scope="session")
def data():
    truth = {"reciprocity()": 1.5, "re(sender)": 0.5}
    log = rg.simulate(truth, actors=LABELS, n_events=1200, baseline=0.3, rng=1).to_frame()
    log["time"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(log["time"], "D").dt.round("ms")
    log.loc[5, "receiver"] = log.loc[5, "sender"]
    staff = pd.DataFrame({"actor": LABELS, "age": np.arange(8.0), "team": ["$u$", "<b>"] * 4})
    noise = np.random.default_rng(2).uniform(size=(3, 2 * 1199))
    table = rg.sample(rg.Events(log), design="uniform", rng=3).attach(actors=staff)
    return table.assign(x=noise[0], z=noise[1], **{"<i>$w^$": noise[2]})


@pytest.fixture(scope="session")
def fit(data):
    terms = "s(reciprocity(rate=2), k=5) + col('<i>$w^$') + same(team) + receiver_team"
    return rg.fit(f"{terms} + tv(repetition(), k=4) + re(sender) + te(x, z, k=3)", data)


@pytest.fixture(scope="session")
def wrong_shape():
    """Reciprocity's effect is a parabola, and the model takes it for a line."""
    truth = {"s(reciprocity())": lambda x: 8 * (x - 0.5) ** 2}
    events = rg.simulate(truth, actors=15, n_events=3000, baseline=0.1, rng=1)
    return rg.fit("reciprocity()", rg.sample(events, design="uniform", rng=2))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
