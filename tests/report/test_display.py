"""How results show in a notebook and in a terminal."""

from xml.etree import ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter

import remgof_r as rg
from remgof_r.display import Summary, formatted, stated_p

QUICK = {"n_resamples": 19, "rng": 1}
LABEL = "col('<i>$w^$')"
RESULTS = {
    "fit": lambda fit: fit,
    "summary": lambda fit: fit.summary(),
    "gof": lambda fit: rg.gof(fit, null="bridge", terms=[1, 2]),
    "shape": lambda fit: rg.gof_shape(fit, 1, **QUICK),
    "auxiliary": lambda fit: rg.gof_auxiliary(fit, LABEL, **QUICK),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_notebook_gets_tables_in_which_labels_are_text(fit, make):
    shown, _ = DisplayFormatter().format(make(fit))
    root = ET.XML(shown["text/html"])
    assert LABEL in [cell.text for cell in root.iter("td")]
    assert not list(root.iter("i"))
    assert "mathjax_ignore" in root.get("class")
    assert f"\n{LABEL} " in shown["text/plain"]


def test_stability_shows_its_tables(wrong_shape):
    html = rg.gof_stability(wrong_shape, null="bridge", draws=2, n_jobs=1, rng=1)._repr_html_()
    tests, estimates = ET.XML(html).iter("table")
    assert [row[0].text for row in tests.find("tbody")] == ["reciprocity()", "omnibus"]
    assert [row[1].text for row in estimates.find("tbody")] == ["estimate"]


def test_long_labels_and_long_tables_are_shown_whole():
    table = pd.DataFrame({"term": ["x" * 200] * 100})
    cells = ET.XML(Summary.of([table])._repr_html_()).iter("td")
    assert [cell.text for cell in cells] == list(table["term"])


def test_cells_are_rounded_and_missing_ones_are_blank():
    table = pd.DataFrame({"x": [1 / 3, 12345.678, np.nan], "p_value": [0.012345, 0.0, np.nan]})
    assert formatted(table).to_numpy().tolist() == [
        ["0.3333", "0.0123"],
        ["12345.68", "<1e-300"],
        ["", ""],
    ]
    assert [stated_p(0.5), stated_p(0.0)] == ["p = 0.5", "p <1e-300"]
