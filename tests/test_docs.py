"""Run the Python examples of the README and the manual, a page at a time, and check the site."""

import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import remgof_r
from remgof_r import datasets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LINKING = [*PAGES, ROOT / "CHANGELOG.md"]
RECIPES = "recipes.md"  # tests/cli/test_recipes.py runs them
DATA_FILES = ("manufacturing.csv", "enron_events.csv", "WTC_data.csv")
PUBLIC = {*remgof_r.__all__, *(f"datasets.{name}" for name in datasets.__all__)}
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*)?^[ ]*```python[ ]*\n(?P<code>.*?)^[ ]*```", re.M | re.S
)


def examples(page):
    """Join a page's runnable blocks into one script whose line numbers are the page's."""
    script = ""
    for block in BLOCK.finditer(page):
        if not block["skip"]:
            padding = page.count("\n", 0, block.start("code")) - script.count("\n")
            script += "\n" * padding + textwrap.dedent(block["code"])
    return script


def test_examples_keep_their_lines_and_leave_out_marked_blocks():
    page = (
        "text\n```python\na = 1\n```\n<!-- not run -->\n```python\nb = 2\n```\n"
        "```r\nc <- 3\n```\n- item\n  ```python\n  d = 4\n  ```\n"
    )
    lines = enumerate(examples(page).splitlines(), start=1)
    assert {number: line for number, line in lines if line} == {3: "a = 1", 14: "d = 4"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if examples(x.read_text(encoding="utf-8")) and x.name != RECIPES],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_run(page, tmp_path, request):
    script = examples(page.read_text(encoding="utf-8"))
    if any(name in script for name in (*DATA_FILES, "datasets")):
        data_dir = request.getfixturevalue("data_dir")
        for name in DATA_FILES:
            (tmp_path / name).symlink_to(data_dir / name)
    # A process of its own, as a reader has: no page can lean on what another left behind.
    runner = f"import sys; exec(compile(sys.stdin.read(), {str(page)!r}, 'exec'))"
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", runner],
        input=script,
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
        check=False,
    )
    assert done.returncode == 0, done.stderr


def anchors(page):
    """The names by which a link can point to each heading."""
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", LINKING, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_anchors_lead_to_headings(page):
    links = re.findall(r"\]\(([\w./-]*)#([^)\s]+)\)", page.read_text(encoding="utf-8"))
    dead = [(to, at) for to, at in links if at not in anchors(page.parent / (to or page.name))]
    assert dead == []


@pytest.mark.parametrize("page", LINKING, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_relative_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", LINKING, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_table_rows_have_as_many_cells_as_their_header(page):
    """A bar without a backslash ends a cell, in code too, and surplus cells vanish silently."""
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for table in re.findall(r"(?:^ *\|.*\n)+", prose, re.M):
        header, *rows = table.replace(r"\|", "").splitlines()
        assert [row for row in rows if row.count("|") != header.count("|")] == []


def test_readme_links_to_every_page():
    linked = re.findall(r"^\| \[.*?\]\((.*?)\)", PAGES[0].read_text(encoding="utf-8"), re.M)
    assert {ROOT / target for target in linked} == set(PAGES[1:])


def test_reference_lists_each_public_name_once():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([\w.]+)` \|", page, re.M)) == sorted(PUBLIC)


def copy_sources(folder):
    """Copy the checkout without what is generated, since a build writes among its sources."""
    generated = shutil.ignore_patterns(".*", "__pycache__", "api", "build", "dist", "out")
    shutil.copytree(ROOT, folder, ignore=generated, dirs_exist_ok=True)


def build(folder):
    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--conf-dir", "docs"]
    return subprocess.run(
        [*command, ".", "out"], cwd=folder, capture_output=True, encoding="utf-8", check=False
    )


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The HTML of each page, by its path."""
    folder = tmp_path_factory.mktemp("site")
    copy_sources(folder)
    done = build(folder)
    assert done.returncode == 0, done.stderr
    return {page: page.read_text(encoding="utf-8") for page in folder.glob("out/**/*.html")}


@pytest.fixture(scope="module")
def signatures(site):
    """The text of each signature in the site, by the name that it describes."""
    pattern = r'<dt class="sig [^>]* id="remgof_r\.([\w.]+)">(.*?)</dt>'
    entries = re.findall(pattern, "".join(site.values()), re.S)
    return {name: re.sub(r"<[^>]*>", "", html) for name, html in entries}


@pytest.mark.slow
def test_broken_links_and_stray_pages_fail_the_build(tmp_path):
    copy_sources(tmp_path)
    faults = {
        "README.md": "[a](docs/no-page.md) [b](docs/guide.md#no-heading) [c](#not-at-home)",
        "CHANGELOG.md": "[d](no-file.txt)",
        "docs/guide.md": "[e](#not-in-guide) ![f](images/no-image.png)",
        "docs/stray.md": "# A page that the navigation lacks",
    }
    for name, text in faults.items():
        with (tmp_path / name).open("a", encoding="utf-8") as page:
            page.write(f"\n{text}\n")
    done = build(tmp_path)
    assert done.returncode == 1
    named = ["no-page", "no-heading", "not-at-home", "no-file", "not-in-guide", "no-image", "stray"]
    assert [name for name in named if name not in done.stderr] == []


@pytest.mark.slow
def test_site_has_the_readme_and_the_changelog(site):
    pages = {page.name: html for page, html in site.items() if page.parent.name == "out"}
    assert "<h2>Citing and licence" in pages["index.html"]
    assert "<h1>Changelog" in pages["CHANGELOG.html"]


@pytest.mark.slow
def test_site_links_lead_to_its_files_and_anchors(site):
    dead = []
    for page, html in site.items():
        for target, anchor in re.findall(r'(?:href|src)="(?!\w+:)([^"#?]*)#?([^"]*)"', html):
            path = (page.parent / (target or page.name)).resolve()
            lacks_anchor = anchor and path in site and f'id="{anchor}"' not in site[path]
            if lacks_anchor or not path.is_file():
                dead.append((page.name, target, anchor))
    assert dead == []


@pytest.mark.slow
def test_site_links_each_public_name_to_its_page(site):
    (reference,) = (page for page in site if page.name == "reference.html")
    row = r'<td><p><a [^>]*href="(api/[^"]*)">.*?"pre">([\w.]+)<'
    pages = {name: target for target, name in re.findall(row, site[reference])}
    assert pages.keys() == PUBLIC
    assert len({target.lower() for target in pages.values()}) == len(PUBLIC)
    for name, target in pages.items():
        assert re.search(rf'id="(module-)?remgof_r\.{name}"', site[reference.parent / target])


@pytest.mark.slow
def test_site_shows_the_public_methods_and_no_private_member(signatures):
    members = signatures.keys()
    assert {"Fit.tidy", "Fit.save", "CaseControl.from_frame", "GofReport.plot"} <= members
    assert not {"Fit.solution", "Fit.covariance", "Events.of"} & members
    assert [member for member in members if "._" in member] == []


@pytest.mark.slow
def test_site_loads_nothing_from_the_network(site):
    remote = r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//[^"]*'
    assert re.findall(remote, "".join(site.values())) == []


@pytest.mark.slow
def test_site_shows_the_public_constructors_only(signatures):
    classes = [name for name in PUBLIC if name[0].isupper()]
    assert {name for name in classes if "(" in signatures[name]} == {"Events", "RiskSet"}


@pytest.mark.slow
def test_site_shows_every_method_of_a_public_class_that_the_manual_calls(signatures):
    shown = {name.partition(".")[2] for name in signatures}
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    called = set(re.findall(r"\b(?:fit|data|events|report|Fit|CaseControl)\.(\w+)\(", manual))
    assert called - shown == set()
