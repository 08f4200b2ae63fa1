"""MkDocs hooks: the README and the changelog as pages, and one for each name in reference.md.

The pages' links are written for a git host. These hooks translate them for the site.
"""

import inspect
import json
import os
import re
from pathlib import Path

from mkdocs.structure.files import File

import remgof_r

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
OUTER_PAGES = {ROOT / "README.md": "index.md", ROOT / "CHANGELOG.md": "changelog.md"}
PUBLIC_CONSTRUCTORS = {"Events", "RiskSet"}  # users get the other classes from functions
NAME = re.compile(r"^\| `([\w.]+)` \|", re.M)
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
CODE = re.compile(r"(```.*?```|`[^`\n]*`)", re.S)


def reference_sections():
    """The names in each section of reference.md, by its heading."""
    _, *sections = re.split(r"^## ", (DOCS / "reference.md").read_text("utf-8"), flags=re.M)
    return {section.partition("\n")[0]: NAME.findall(section) for section in sections}


def reference_page(name):
    """The page of a public name. Two folders, as some file systems take `Fit` for `fit`."""
    return f"reference/{'classes/' if name[0].isupper() else ''}{name.strip('_')}.md"


def source_of(uri):
    """The file in the repository from which a page is made."""
    return next((path for path, place in OUTER_PAGES.items() if place == uri), DOCS / uri)


def place_in_site(path):
    """Where a file of the repository is in the site."""
    if path in OUTER_PAGES:
        return OUTER_PAGES[path]
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    # With .txt, a browser shows the file. A notebook keeps its name, for Jupyter.
    return f"files/{path.relative_to(ROOT).as_posix()}{'' if path.suffix == '.ipynb' else '.txt'}"


def on_config(config):
    """Add the reference pages to the navigation."""
    (entries,) = (item["API reference"] for item in config.nav if "API reference" in item)
    for heading, names in reference_sections().items():
        entries.append({heading: [{name: reference_page(name)} for name in names]})


def public_methods(kind):
    """The methods whose docstrings have sections. Those without are for the package's own use."""
    methods = inspect.getmembers(kind, inspect.isroutine)
    return [name for name, x in methods if name[0] != "_" and "\n---" in (inspect.getdoc(x) or "")]


def reference_source(name):
    """The Markdown that makes mkdocstrings write the page of a public name."""
    options = {"merge_init_into_class": name in PUBLIC_CONSTRUCTORS}
    if name.endswith(("Error", "Warning")):
        options["show_bases"] = True
    if name == "datasets":  # its functions have their own pages
        options["members"] = False
    elif name[0].isupper():
        options["members"] = public_methods(getattr(remgof_r, name)) or False
    return f"::: remgof_r.{name}\n    options: {json.dumps(options)}\n"


def on_files(files, config):
    """Add the outer pages, the reference pages, and the files outside docs/ that pages link to."""
    linked = set(OUTER_PAGES)
    for page in [*OUTER_PAGES, *DOCS.rglob("*.md")]:
        targets = RELATIVE_LINK.findall(CODE.sub("", page.read_text("utf-8")))
        linked.update((page.parent / target).resolve() for target in targets)
    for path in sorted(linked):
        if path.is_file() and not path.is_relative_to(DOCS):
            files.append(File.generated(config, place_in_site(path), abs_src_path=str(path)))
    for names in reference_sections().values():
        for name in names:
            content = reference_source(name)
            files.append(File.generated(config, reference_page(name), content=content))


def on_page_markdown(markdown, page, **_):
    """Point links at the site's files, and link the names of reference.md to their pages."""
    uri = page.file.src_uri

    def translate(link):
        target = place_in_site((source_of(uri).parent / link[0]).resolve())
        return Path(os.path.relpath(target, Path(uri).parent)).as_posix()

    parts = CODE.split(markdown)
    parts[::2] = [RELATIVE_LINK.sub(translate, prose) for prose in parts[::2]]
    # In a table's code, a git host needs \| for |. MkDocs would show the backslash.
    parts[1::2] = [code if "\n" in code else code.replace(r"\|", "|") for code in parts[1::2]]
    markdown = "".join(parts)
    if uri == "reference.md":
        return NAME.sub(lambda row: f"| [`{row[1]}`]({reference_page(row[1])}) |", markdown)
    return markdown
