"""Saved fits of every kind, ways to damage one field of them, and what a user then asks."""

import copy
import io
import json
import warnings
from contextlib import suppress
from functools import reduce
from operator import getitem
from zipfile import ZipFile

import numpy as np
import pandas as pd
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.table.sampling import redraw


def further_fits():
    """Yield a name and a fit for what the fixtures lack."""
    rng = np.random.default_rng(0)
    log = rg.simulate({"reciprocity()": 1.0}, actors=20, n_events=150, rng=1).to_frame()
    log = log.assign(kind=rng.choice(["to", "cc", "old"], 150), size=rng.uniform(1, 2, 150))
    pairs = pd.DataFrame([(s, r) for s in range(20) for r in range(20) if s != r])
    pairs.columns = ["sender", "receiver"]
    unused = pairs.merge(log, how="left").query("time.isna()")[["sender", "receiver"]]
    staff = pd.DataFrame({"actor": range(20), "team": list("ab") * 10, "age": rng.random(20)})

    def sampled(events, **options):
        return rg.sample(events, design="uniform", controls=3, rng=1, **options)

    rules = rg.RiskSet(
        allowed=pairs.merge(pd.DataFrame({"type": ["to", "cc"]}), how="cross"),
        forbidden=unused[:20],
        history_types=["old"],
    )
    data = sampled(rg.Events(log, type="kind", weight="size"), risk_set=rules, strata="type")
    data = data.attach(actors=staff, series=pd.DataFrame({"time": [-1, 0.1], "load": [1.0, 2.0]}))
    formula = "s(receiver_age, k=4, by=sender_team) + repetition():load + re(sender, every=0.2)"
    yield "types", rg.fit(formula, data)
    once = rg.Events(log.drop_duplicates(["sender", "receiver"]))
    rules = rg.RiskSet(once=True, presence="first_to_last")
    data = sampled(once, risk_set=rules, strata=pairs.assign(group=pairs["sender"] % 2))
    yield "once", rg.fit("sender_outdegree(scaling='std') + reciprocity()", data)
    data = sampled(rg.Events(log), risk_set=rg.RiskSet(directed=False))
    yield "undirected", rg.fit("shared_partners() + re(actor)", data)
    data = rg.sample(rg.Events(log), controls=10, design="uniform", rng=1)
    yield "iterative", rg.fit("reciprocity() + re(dyad)", data, engine="iterative")
    data = rg.sample(rg.Events(log), design="adaptive", controls=3, rng=1)
    yield "adaptive", rg.fit("reciprocity(rate='estimate')", data)
    data = table_of(long_table(100).rename(columns={"time": "t"}), time="t", probability="chance")
    yield "imported", rg.fit("te(u, v, k=3) + s(hour, bs='cc', k=4, knots=(0, 24)) + c", data)
    who = [rng.choice(7, 2 + i % 2, replace=False).tolist() for i in range(100)]
    meetings = pd.DataFrame({"who": who, "time": range(100)})
    data = sampled(rg.Events(meetings, group="row", participant="who")).attach(actors=staff)
    yield "meetings", rg.fit("subset_repetition(order=2) + spread(age) + re(actor)", data)
    rules = rg.RiskSet(two_mode=True, senders=range(4), receivers=range(4, 9))
    papers = rg.simulate({}, actors=9, n_events=80, sizes=[(1, 2), (2, 1)], risk_set=rules, rng=1)
    yield "two-mode", rg.fit("mean(repetition())", sampled(papers, risk_set=rules))


def read(path):
    """Return the document of a saved fit, and the bytes of its other members."""
    with ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members.pop("fit.json")), members


def places(value, place=()):
    """Yield the keys that lead to each field, and to the first and last items of each list."""
    keys = list(value) if isinstance(value, dict) else []
    if isinstance(value, list) and value:
        keys = range(len(value)) if isinstance(value[0], dict) else sorted({0, len(value) - 1})
    for key in keys:
        yield (*place, key)
        yield from places(value[key], (*place, key))


def with_item(array, position, value):
    array = array.copy()
    array.flat[position] = value
    return array


REMOVED = object()
VALUES = [REMOVED, None, True, False, 0, 1, -1, 7, 10**12, 10**400, 0.5, -1e300, 1e300, np.nan]
VALUES += ["", "x", "arrays/0.npy", [], [1], ["x"], [None], {}]
WORDS = ["linear", "smooth", "random", "time-varying", "adaptive", "uniform", "sender", "dyad"]
WORDS += ["directed", "undirected", "two-mode", "one-mode", "iterative", "values", "code", "actors"]
OF_VALUES = {f"{x!r:.12}": lambda _, x=x: x for x in VALUES}
OF_TEXTS = {x: lambda _, x=x: x for x in WORDS}
OF_LISTS = {"shorter": lambda x: x[:-1], "longer": lambda x: x + x[-1:], "back": lambda x: x[::-1]}
OF_ARRAYS = OF_LISTS | {
    "longer": lambda x: np.concatenate([x, x[-1:]]),
    "empty": lambda x: x[:0],
    "deeper": lambda x: x[None],
    "narrower": lambda x: x[..., :-1],
    "zeros": np.zeros_like,
    "ones": np.ones_like,
    "negated": lambda x: ~x if x.dtype == bool else -x,
    "raised": lambda x: x + 1,
    "by columns": np.asfortranarray,
    **{kind: lambda x, kind=kind: x.astype(kind) for kind in ("i1", "i4", "i8", "u8", "f2", "f8")},
    **{f"first {v}": lambda x, v=v: with_item(x, 0, v) for v in (-1, -1e300, np.nan, -np.inf)},
    **{f"last {v}": lambda x, v=v: with_item(x, -1, v) for v in (0, 2**31 - 1, 2**62, 1e300)},
}


def changes(document, members, place):
    """Return by name the changes that suit a field."""
    value = reduce(getitem, place, document)
    if isinstance(value, str):
        return (OF_ARRAYS if value in members else OF_TEXTS) | OF_VALUES
    return (OF_LISTS if isinstance(value, list) else {}) | OF_VALUES


def damaged(document, members, place, name):
    """Return the bytes of the file with one change. Other fields keep an array that they share."""
    change = changes(document, members, place)[name]
    document = copy.deepcopy(document)
    parent = reduce(getitem, place[:-1], document)
    value = parent[place[-1]]
    if name in OF_ARRAYS and isinstance(value, str):
        array = np.load(io.BytesIO(members[value]))
        with suppress(TypeError, ValueError, OverflowError, IndexError), np.errstate(all="ignore"):
            array = change(array)  # unless its type or its size does not allow that
        stream = io.BytesIO()
        np.save(stream, array)
        members = members | {"arrays/new.npy": stream.getvalue()}
        parent[place[-1]] = "arrays/new.npy"
    elif change(value) is REMOVED:
        del parent[place[-1]]
    else:
        parent[place[-1]] = change(value)
    return packed(document, members)


def packed(document, members):
    stream = io.BytesIO()
    with ZipFile(stream, "w") as archive:
        for name, content in ({"fit.json": json.dumps(document)} | members).items():
            archive.writestr(name, content)
    return stream.getvalue()


def use(path):
    """Load a fit and ask it for results. Return whether it loaded; only our errors are caught."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = rg.load(path)
        except rg.DataError:
            return False
        for ask in (
            fit.summary,
            fit.predict,
            fit.residuals,
            fit.decays,
            fit.data.to_frame,
            lambda: fit.predict(fit.data),
            lambda: [fit.effect(i) for i in range(len(fit.design.parts))],
            lambda: fit.baseline([1]),
            lambda: rg.gof(fit, n_resamples=9, rng=1),
            lambda: rg.gof_auxiliary(fit, "mean(transitive_closure())", n_resamples=9, rng=1),
            lambda: redraw(fit.data, 1).to_frame(),
            lambda: fit.save(path, overwrite=True),
        ):
            with suppress(rg.RemgofError):
                ask()
    return True
