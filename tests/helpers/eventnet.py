"""The 28 statistics of the Enron mails in eventnet's table, as our expressions.

Its clock counts whole minutes from the file's first time, and ties are in the order of the file.
"""

import pandas as pd

import remgof_r as rg

HALF = "half_life=10080"
COUNT = f"form='count', {HALF}"
COLUMNS = {
    "receiver.avg.seniority": "mean(receiver_is_senior)",
    "receiver.pair.abs.diff.seniority": "spread(is_senior)",
    "sender.receiver.abs.diff.seniority": "mean(abs(difference(is_senior)))",
    "receiver.avg.female": "mean(receiver_is_female)",
    "receiver.pair.abs.diff.female": "spread(is_female)",
    "sender.receiver.abs.diff.female": "mean(abs(difference(is_female)))",
    "receiver.avg.in.legal": "mean(receiver_is_in_Legal)",
    "receiver.avg.in.trading": "mean(receiver_is_in_Trading)",
    "receiver.pair.frac.diff.department": "spread(factor(department))",
    "sender.receiver.frac.diff.department": "mean(not same(department))",
    "repetition": f"exact_repetition({HALF})",
    "undirected.repetition": f"exact_repetition(ordered=False, {HALF})",
    **{f"r.sub.rep.{p}": f"subset_repetition(order={p}, {HALF})" for p in (1, 2, 3, 4)},
    **{
        f"s.r.sub.rep.{p}": f"subset_repetition(order={p}, same_sender=True, {HALF})"
        for p in (1, 2, 3)
    },
    "reciprocation": f"mean(reciprocity({COUNT}))",
    "receiver.outdeg": f"mean(receiver_outdegree({HALF}))",
    **{
        f"interact.receivers.{p}": f"among_receivers(order={p}, {HALF}) * (size - {p}) / size"
        for p in (1, 2, 3)
    },
    "transitive.closure": f"mean(transitive_closure({COUNT}))",
    "cyclic.closure": f"mean(cyclic_closure({COUNT}))",
    "shared.sender": f"mean(shared_senders({HALF}))",
    "shared.receiver": f"mean(shared_receivers({HALF}))",
}


def mails(path):
    """Return the log on eventnet's clock, and the table of actors."""
    people, rows = rg.read_attributes(path), pd.read_csv(path)
    rows["time"] = (rows["time"] - rows["time"].min()) // 60
    options = {"where": {"type": "email"}, "ties": "order", "actors": people}
    return rg.Events(rows, group="message.id", **options), people
