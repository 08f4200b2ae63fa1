"""Which tables of a file could be the log, or the side table that an argument takes."""

from collections.abc import Collection, Mapping

from remgof_r.errors import listing, warn
from remgof_r.events.roles import recognised
from remgof_r.files.choosing import Outline
from remgof_r.files.columns import plain

ACTOR_NAMES = ("actor", "actorid", "node", "nodeid", "id", "name", "label")
OF_PAIRS = ("dyads=", "allowed=", "forbidden=", "strata=")  # these also take a square matrix
_OF_ACTORS = ("actors=", "senders=", "receivers=", "presence=")


def likely_logs(tables: Mapping[str, Outline], expected: Collection[str]) -> list[str]:
    """Return the tables with the columns that the user named, or with a sender and a receiver."""
    wanted = {plain(name) for name in expected if not name.isdecimal()}
    named = [name for name, table in tables.items() if wanted <= set(map(plain, table.columns))]
    likely = [name for name in named if _has_pairs(tables[name])]
    if wanted and not likely:
        likely = named
    likely = likely or [name for name, table in tables.items() if _has_pairs(table)]
    outer = [name for name in likely or tables if not tables[name].nested]
    if len(outer) != 1:
        return likely
    if inner := [name for name in likely if name not in outer]:
        warn(
            f"The log is taken from {outer[0]!r}, but the file also has {listing(inner)}. "
            "Set sheet= to confirm or change that."
        )
    return outer


def likely_side_tables(tables: Mapping[str, Outline], what: str) -> list[str]:
    """Return the tables that could be meant by the argument `what`.

    A table with unusual names counts too, because it may be the one that is meant.
    """
    # In a table of spells, "from" and "to" are times.
    spells = [
        name for name, table in tables.items() if what == "presence=" and _has(table, ["actor"])
    ]
    pairs = [name for name, table in tables.items() if _has_pairs(table) and name not in spells]
    squares = [name for name, table in tables.items() if table.square and name not in pairs]
    others = [name for name in tables if name not in pairs and name not in squares]
    keyed = [name for name in others if tables[name].labelled or _has(tables[name], ACTOR_NAMES)]
    timed = [name for name, table in tables.items() if recognised("time", table.columns)]
    unknown = [name for name in others if name not in keyed and len(tables[name].columns) > 1]
    if what in _OF_ACTORS:
        return keyed + [name for name in unknown if not (keyed and name in timed)]
    if what == "series=":
        return [name for name in unknown if name in timed]
    if what == "strata=":
        return [name for name in pairs + squares + keyed + unknown if name not in timed]
    if what in OF_PAIRS:
        # A table with times may be the log. It is taken only if nothing else can be meant.
        fixed = [name for name in pairs if name not in timed] + squares
        logs = [name for name in pairs if name in timed]
        unusual = [name for name in unknown if name not in timed]
        if not fixed:
            return logs + unusual
        if what == "dyads=":
            return fixed + [name for name in logs if len(tables[name].columns) > 3]
        return fixed + unusual
    marked = [name for name, table in tables.items() if _has(table, ("event", "case"))]
    if what == "controls=":
        return [name for name in pairs if name in marked]
    return marked or pairs


def _has_pairs(table: Outline) -> bool:
    # In a square matrix, "s" and "r" are actors.
    names = [name for name in table.columns if not table.square or len(plain(name)) > 1]
    return bool(recognised("sender", names) and recognised("receiver", names))


def _has(table: Outline, names: Collection[str]) -> bool:
    return any(plain(column) in names for column in table.columns)
