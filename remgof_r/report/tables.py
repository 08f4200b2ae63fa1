"""A report's tables, and their form as CSV and JSON."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.report.findings import Findings
from remgof_r.search.improving import COLUMNS

_TESTS = ["test", "term", "dimension", "statistic", "p_value", "peak_time", "peak"]
_END_POINT = ["end_statistic", "end_df", "end_p_value"]
_EFFECTS = ["term", "level", "x", "x1", "x2", "x3", "date"]
_BAND = ["estimate", "std_error", "conf_low", "conf_high"]

_FORMULA = r"\s*[=+\-@＝＋－＠].*|['\t\r\n].*"
_NUMBER_OR_DATE = r"[.,]?\d[\d\s.,:/%+\-eE]*"
_NOT_TEXT = re.compile(f"{_FORMULA}|{_NUMBER_OR_DATE}", re.DOTALL)
_KEPT_AS_TYPED = re.compile(r"0|-?[1-9]\d{0,10}")


def all_tables(findings: Findings) -> dict[str, pd.DataFrame]:
    """Every table by name. Empty ones are included, so that a run replaces all older files."""
    fit = findings.fit
    clustered = findings.settings.clustered
    effects = [
        _levels_as_text(fit.effect(i, clustered=clustered)).assign(term=label)
        for i, label in enumerate(findings.model.design.labels)
    ]
    periods = ["period", "start"] if any("period" in table for table in effects) else []
    return {
        "coefficients": fit.tidy(clustered=clustered),
        "terms": fit.terms(clustered=clustered),
        "effects": _stacked(effects, _EFFECTS + periods + _BAND),
        "tests": test_table(findings),
        "contributions": _contributions(findings),
        "misfit": findings.misfits.table(),
        "decays": fit.decays(clustered=clustered),
        "repairs": findings.improvement.steps
        if findings.improvement
        else pd.DataFrame(columns=COLUMNS),
        "baseline": _baseline(findings.baseline),
    }


def test_table(findings: Findings) -> pd.DataFrame:
    """One row for each test; `test` says of which kind."""
    auxiliary = [test.tidy() for test in findings.auxiliaries]
    parts = [
        pd.DataFrame({"test": ["omnibus"], "p_value": findings.gof.p_value}),
        findings.gof.tidy().assign(test="time"),
        *(test.tidy().assign(test="shape", term=term) for term, test in findings.shapes.items()),
        *(table.assign(test="auxiliary", term=table["covariate"]) for table in auxiliary),
    ]
    if findings.stability is not None:
        parts.append(findings.stability.tidy()[["term", "p_value"]].assign(test="stability"))
    return _stacked(parts, _TESTS + _END_POINT).astype({"dimension": "Int64", "end_df": "Int64"})


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV in which a spreadsheet reads no label as a formula, a number or a date."""
    texts = [name for name in table if table[name].dtype.kind == "O"]
    table = table.assign(**{name: table[name].map(_escaped) for name in texts})
    text: str = table.to_csv(index=False, lineterminator="\r\n")
    # Excel detects UTF-8 only from a byte-order mark. Plain ASCII needs none.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def as_json(content: dict[str, Any]) -> bytes:
    """Strict JSON: tables are lists of rows, dates are ISO 8601, and what is missing is null."""
    return json.dumps(_plain(content), indent=1, allow_nan=False).encode() + b"\n"


def _baseline(table: pd.DataFrame | str) -> pd.DataFrame:
    if isinstance(table, str):
        return pd.DataFrame(columns=["time", "cumulative", "hazard"])
    return table.iloc[::-1].iloc[:: len(table) // 2_000 + 1].iloc[::-1].reset_index(drop=True)


def _contributions(findings: Findings) -> pd.DataFrame:
    processes = [("time", process) for process in findings.processes]
    processes += [("auxiliary", process) for process in findings.auxiliary_processes]
    parts = [
        _levels_as_text(p.levels).assign(test=test, term=p.label)
        for test, p in processes
        if p.levels is not None
    ]
    return _stacked(parts, ["test", "term", "level", "share", "residual"])


def _levels_as_text(table: pd.DataFrame) -> pd.DataFrame:
    # As numbers, stacked with missing values, long ids would be rounded.
    return table.assign(level=[str(x) for x in table["level"]]) if "level" in table else table


def _stacked(parts: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    stacked = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    return stacked.reindex(columns=columns)


def _escaped(cell: object) -> object:
    if isinstance(cell, str) and _NOT_TEXT.fullmatch(cell) and not _KEPT_AS_TYPED.fullmatch(cell):
        return f"'{cell}"
    return cell


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    return value.isoformat() if isinstance(value, pd.Timestamp) else value
