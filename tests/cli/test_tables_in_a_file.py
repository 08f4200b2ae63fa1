"""Every argument and flag that takes a file takes one table of a workbook or an R file."""

import subprocess

import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.cli.loading import load
from remgof_r.cli.parser import build_parser

TABLES = {
    "log": {"sender": list("abcab"), "receiver": list("bcaca"), "time": [1, 2, 3, 4, 5]},
    "people": {"actor": list("abcd"), "age": [30, 40, 50, 60]},
    "groups": {"actor": list("abc"), "group": list("uuv")},
    "spells": {"actor": list("abcd"), "enter": [0, 0, 0, 3], "leave": [9, 9, 9, 9]},
    "pairs": {"sender": list("abcabc"), "receiver": list("bcacab"), "km": [1, 2, 3, 4, 5, 6]},
    "never": {"sender": ["c"], "receiver": ["b"]},
    "season": {"time": [0, 3], "busy": [0, 1]},
    "given": {"event": [1, 2], "sender": ["a", "b"], "receiver": ["c", "a"]},
    "long": {"event": [1, 1], "case": [1, 0], "time": [1, 1], "x": [2, 3]},
}
FRAMES = {name: pd.DataFrame(columns) for name, columns in TABLES.items()}
R_CODE = """
study <- lapply(setNames(nm = sub(".csv", "", dir(pattern = "csv"))), function(name)
  read.csv(paste0(name, ".csv")))
save(study, file = "all.RData")
"""


@pytest.fixture(scope="module", params=["all.xlsx::", "all.RData::study$"])
def inside(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    with pd.ExcelWriter(folder / "all.xlsx") as book:
        for name, frame in FRAMES.items():
            frame.to_excel(book, sheet_name=name, index=False)
            frame.to_csv(folder / f"{name}.csv", index=False)
    if "RData" in request.param:
        subprocess.run(["Rscript", "-e", R_CODE], cwd=folder, check=True)
    return lambda name: f"{folder / request.param}{name}"


def drawn(actors=None, **options):
    options.setdefault("controls", "all")
    return rg.sample(rg.Events(FRAMES["log"], actors=actors), rng=1, **options)


def at_risk(argument):
    return lambda table: drawn(risk_set=rg.RiskSet(**{argument: table}))


def loaded(*words):
    rest = ["--formula", "x", "--out", "out", "--seed", "1"]
    return load(build_parser().parse_args(["fit", *words, *rest])).to_frame()


@pytest.mark.parametrize(
    ("flag", "name", "call"),
    [
        ("--actors", "people", drawn),
        ("--senders", "people", at_risk("senders")),
        ("--receivers", "people", at_risk("receivers")),
        ("--presence", "spells", at_risk("presence")),
        ("--allowed", "pairs", at_risk("allowed")),
        ("--forbidden", "never", at_risk("forbidden")),
        ("--controls", "given", lambda table: drawn(controls=table)),
        ("--strata", "groups", lambda table: drawn(strata=table)),
        ("--actor-attributes", "people", lambda table: drawn().attach(actors=table)),
        ("--dyad-attributes", "pairs", lambda table: drawn().attach(dyads=table)),
        ("--series", "season", lambda table: drawn().attach(series=table)),
    ],
)
def test_side_tables(inside, flag, name, call):
    expected = call(FRAMES[name]).to_frame()
    pd.testing.assert_frame_equal(call(inside(name)).to_frame(), expected)
    found = loaded(inside("log"), "--controls", "all", flag, inside(name))
    pd.testing.assert_frame_equal(found, expected)


def test_a_table_of_cases_and_controls(inside):
    expected = rg.CaseControl.from_frame(FRAMES["long"]).to_frame().to_dict("list")
    file, sheet = inside("long").split("::")
    assert rg.CaseControl.from_frame(inside("long")).to_frame().to_dict("list") == expected
    assert loaded(inside("long"), "--long").to_dict("list") == expected
    assert loaded(file, "--long", "--sheet", sheet).to_dict("list") == expected


def test_rows_to_predict_for(inside):
    events = rg.simulate({"reciprocity()": 1.0}, actors=list("abc"), n_events=60, rng=1)
    fit = rg.fit("km", rg.sample(events, design="uniform", rng=1).attach(dyads=inside("pairs")))
    found = fit.predict(inside("pairs"))["log_hazard"]
    assert found.tolist() == pytest.approx(FRAMES["pairs"].km * fit.coef[0])


def test_attributes_in_rows(tmp_path):
    rows = FRAMES["never"].assign(receiver="c", type="age", value=3)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAMES["log"].to_excel(book, sheet_name="log", index=False)
        rows.to_excel(book, sheet_name="rows", index=False)
    assert rg.read_attributes(tmp_path / "a.xlsx::rows").values.tolist() == [["c", 3]]


def test_a_list_of_one_mode_may_be_named_after_it():
    risk_set = rg.RiskSet(senders=pd.DataFrame({"sender": list("abcd")}))
    assert set(drawn(risk_set=risk_set).to_frame().sender) == set("abcd")
