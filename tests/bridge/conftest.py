import pytest
from synthetic import long_table, table_of

from remgof_r.bridge import session


@pytest.fixture(scope="session")
def data():
    return table_of(long_table(150))


@pytest.fixture
def in_r():
    """Run R code as the body of one of the bridge's functions."""

    def run(body, callback=None, **arguments):
        with session._exclusive() as live:
            code = live.r.parse(f"trial <- function(x, callback) {{ {body} }}")
            live.r.baseenv["eval"](code, live.code)
        return session.call("trial", callback, **arguments)

    return run
