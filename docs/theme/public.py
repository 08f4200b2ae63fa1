"""Which methods are public. The manual shows these, and the tests check their docstrings."""

import inspect


def public_methods(kind: type) -> list[str]:
    """The methods whose docstrings have sections. Those without are for the package's own use."""
    return [
        name
        for name, method in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_") and "\n---" in (inspect.getdoc(method) or "")
    ]
