"""Run the Python examples of the README and the manual, a page at a time, and check the site."""

import re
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


def test_readme_links_to_every_page():
    linked = re.findall(r"^\| \[.*?\]\((.*?)\)", PAGES[0].read_text(encoding="utf-8"), re.M)
    assert {ROOT / target for target in linked} == set(PAGES[1:])


def test_reference_lists_each_public_name_once():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([\w.]+)` \|", page, re.M)) == sorted(PUBLIC)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The HTML of each page. scripts/docs is the check for warnings."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return [page.read_text(encoding="utf-8") for page in folder.rglob("*.html")]


@pytest.mark.slow
def test_site_has_a_page_for_each_public_name(site):
    titles = re.findall(r'<h1 id="remgof_r\.([\w.]+)"', "".join(site))
    assert sorted(titles) == sorted(PUBLIC)


@pytest.mark.slow
def test_site_shows_the_public_methods_and_no_private_member(site):
    members = set(re.findall(r'<h[2-6] id="remgof_r\.([\w.]+)"', "".join(site)))
    assert {"Fit.tidy", "Fit.save", "CaseControl.from_frame", "GofReport.plot"} <= members
    assert not {"Fit.solution", "Fit.covariance", "Events.of"} & members
    assert [member for member in members if "._" in member] == []


@pytest.mark.slow
def test_site_loads_nothing_from_the_network(site):
    remote = r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//[^"]*'
    assert re.findall(remote, "".join(site)) == []


@pytest.mark.slow
def test_site_shows_the_public_constructors_only(site):
    text = re.sub(r"<[^>]*>", "", "".join(site))
    shown = set(re.findall(r"remgof_r\.([A-Z]\w+)\s*&para;\s*\1\(", text))
    assert shown == {"Events", "RiskSet"}


@pytest.mark.slow
def test_site_shows_every_method_of_a_public_class_that_the_manual_calls(site):
    shown = set(re.findall(r'<h[2-6] id="remgof_r\.\w+\.(\w+)"', "".join(site)))
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    called = set(re.findall(r"\b(?:fit|data|events|report|Fit|CaseControl)\.(\w+)\(", manual))
    assert called - shown == set()
