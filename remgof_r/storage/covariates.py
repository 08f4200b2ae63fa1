"""Saving and reading the covariates that were assigned or attached to a table."""

from dataclasses import dataclass
from typing import NoReturn

from remgof_r.covariates.exogenous import Attribute, Keys
from remgof_r.covariates.expression import Expression, parse_expression
from remgof_r.covariates.statistics.custom import CustomStatistic
from remgof_r.errors import DataError
from remgof_r.risk.lookup import Timeline
from remgof_r.risk.modes import ROLES
from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.storage.columns import read_labels, read_values, write_column
from remgof_r.table.scope import Definition
from remgof_r.table.table import CaseControl


@dataclass(frozen=True)
class UnsavedCode:
    """In a loaded table, replaces the user's function or statistic, which a file cannot hold."""

    covariate: str
    source: str
    ends: tuple[str, ...] = ()  # both, for a statistic of the pairs of hyperedges

    def __call__(self, _: object) -> NoReturn:
        raise DataError(
            f"{self.covariate!r} cannot be computed for other rows: it came from {self.source}, "
            "and a saved fit keeps its values but no Python code. Give the new rows that column, "
            "or sample and assign again (fit.data shows the seed) and fit that table."
        )


def write_covariates(out: Writer, table: CaseControl) -> Json:
    """Store every covariate in order, also those that a later one replaced after using them."""
    tables: dict[Keys, int] = {}
    entries = []
    for covariate in table.scope.covariates:
        name = covariate.name
        definition = covariate.definition
        if isinstance(definition, Attribute):
            entry = {
                "kind": "attached",
                "table": tables.setdefault(definition.keys, len(tables)),
                "ends": list(definition.ends),
                "values": write_column(out, definition.values, name),
            }
        else:
            entry = _origin(out, name, definition)
            of_pairs = not covariate.is_available()
            entry["values"] = None if of_pairs else write_column(out, covariate.values, name)
        entries.append({"name": name, **entry})
    return {"covariates": entries, "attached_tables": [_write_keys(out, keys) for keys in tables]}


def _origin(out: Writer, name: str, definition: Definition) -> Json:
    if definition is None:
        return {"kind": "values"}
    if isinstance(definition, Expression):
        return {"kind": "expression", "expression": definition.text}
    if isinstance(definition, UnsavedCode):
        return {"kind": "code", "source": definition.source}
    kind = "statistic" if isinstance(definition, CustomStatistic) else "function"
    source = f"the {kind} {getattr(definition, '__name__', type(definition).__name__)}"
    out.losses.append(
        f"The values of {name!r} are saved, but not {source}: the loaded fit cannot compute it "
        "for predictions or new controls."
    )
    return {"kind": "code", "source": source}


def read_covariates(source: Reader, entry: Json, table: CaseControl) -> CaseControl:
    """Add the stored covariates to a table that has none yet."""
    tables = [_read_keys(source, keys) for keys in entry["attached_tables"]]
    for covariate in entry["covariates"]:
        name = covariate["name"]
        kind = covariate["kind"]
        if kind == "attached":
            keys = tables[covariate["table"]]
            column = read_values(source, covariate["values"], len(keys.keys) + 1)
            table = table.defining(name, Attribute(keys, tuple(covariate["ends"]), column))
            continue
        definition: Definition = None
        if kind == "expression":
            definition = parse_expression(covariate["expression"])
        elif kind == "code":
            definition = UnsavedCode(
                name, covariate["source"], () if covariate["values"] else ROLES
            )
        else:
            require(kind == "values", f"a covariate is of the unknown kind {kind!r}")
        values = covariate["values"] and read_values(
            source, covariate["values"], table.outcome.n_rows
        )
        table = table.defining(name, definition, values)
    return table


def _write_keys(out: Writer, keys: Keys) -> Json:
    return {
        "of": keys.what.removesuffix("="),
        "labels": write_column(out, keys.labels, "of actors"),
        "directed": bool(keys.directed),
        "keys": out.array(keys.keys),
        "time": out.array(None if keys.timeline is None else keys.timeline.times),
    }


def _read_keys(source: Reader, entry: Json) -> Keys:
    keys = source.array(entry["keys"], "i", None)
    times = source.array(entry["time"], "f", len(keys))
    return Keys(
        what=f"{entry['of']}=",
        labels=read_labels(source, entry["labels"]),
        directed=entry["directed"],
        keys=keys,
        timeline=None if times is None else Timeline(keys, times),
    )
