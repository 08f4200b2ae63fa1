"""A Sphinx extension that gives each name in reference.md a page, and links the name to it."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

from public import public_methods
from sphinx.application import Sphinx

import remgof_r

DOCS = Path(__file__).parents[1]
NAME = re.compile(r"^\| `([\w.]+)` \|", re.M)
PUBLIC_CONSTRUCTORS = {"Events", "RiskSet"}  # users get the other classes from functions


def page_of(name: str) -> str:
    """A name's file under docs/. Two folders, as some file systems take `Fit` for `fit`."""
    folder = "api/classes" if name[0].isupper() else "api"
    return f"{folder}/{name.strip('_')}.rst"


def directives(name: str) -> str:
    """The text that makes Sphinx describe a name from its docstring."""
    target = attrgetter(name)(remgof_r)
    path = f"remgof_r.{name}"
    if inspect.ismodule(target):
        return f".. automodule:: {path}\n"
    if inspect.isfunction(target):
        return f".. autofunction:: {path}\n"
    if not inspect.isclass(target):
        return f".. py:data:: {path}\n   :value: {target!r}\n"
    if issubclass(target, Exception):
        return f".. autoexception:: {path}()\n   :show-inheritance:\n"
    signature = "" if name in PUBLIC_CONSTRUCTORS else "()"
    methods = "".join(f"   .. automethod:: {method}\n" for method in public_methods(target))
    return f".. autoclass:: {path}{signature}\n\n{methods}"


def write_pages(app: Sphinx) -> None:
    """Write the pages before Sphinx looks for its sources."""
    for name in NAME.findall((DOCS / "reference.md").read_text("utf-8")):
        page = DOCS / page_of(name)
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(f"{name}\n{'=' * len(name)}\n\n{directives(name)}", "utf-8")


def link_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    """Add the links and the navigation to reference.md. On a code host they would lead nowhere."""
    if docname == "docs/reference":
        pages = "\n".join(page_of(name) for name in NAME.findall(source[0]))
        table = NAME.sub(lambda row: f"| [`{row[1]}`]({page_of(row[1])}) |", source[0])
        source[0] = f"{table}\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def setup(app: Sphinx) -> None:
    """Sphinx calls this when it loads the extension."""
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_pages)
