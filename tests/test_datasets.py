"""The email data: download, cache, checksums, and the authors' numbering of actors."""

import hashlib
import http.server
import json
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from full_disk import room_for

from remgof_r import DataError, datasets

SOURCE = "input/manufacturing.csv"
CONTENT = b"Sender;Recipient;EventDate\n1;2;2010-01-02 10:00:00\n"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A loopback server in place of the paper's repository, and an empty cache."""
    state = SimpleNamespace(body=CONTENT, status=200, requests=[], cache=tmp_path / "cache")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            self.send_response(state.status)
            self.send_header("Content-Length", str(len(state.body)))
            self.end_headers()
            self.wfile.write(state.body)

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        state.stop = lambda: (server.shutdown(), server.server_close())
        monkeypatch.delenv("REMGOF_DATA_DIR", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets.pooch, "os_cache", lambda name: state.cache)
        monkeypatch.setattr(datasets, "_BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setitem(datasets._SHA256, SOURCE, hashlib.sha256(CONTENT).hexdigest())
        yield state
        server.shutdown()


def test_download_shows_progress_and_happens_once(site, capsys):
    path = datasets.emails_path()
    assert path == site.cache / "manufacturing.csv"
    assert path.read_bytes() == CONTENT
    assert "100%" in capsys.readouterr().err
    assert datasets.emails_path() == path
    assert site.requests == ["/" + SOURCE]


def test_damaged_cache_is_replaced(site):
    datasets.emails_path().write_bytes(CONTENT[:10])
    assert datasets.emails_path().read_bytes() == CONTENT


def test_wrong_download_is_refused_and_not_kept(site):
    site.body = b"<html>Please sign in</html>"
    with pytest.raises(DataError, match="SHA-256 differs"):
        datasets.emails_path()
    assert list(site.cache.iterdir()) == []


@pytest.mark.parametrize("fault", ["offline", "gone"])
def test_failed_download_names_the_address_and_the_way_round(site, fault):
    site.status = 404
    if fault == "offline":
        site.stop()
    with pytest.raises(DataError, match=f"Could not download .*{SOURCE}.*REMGOF_DATA_DIR"):
        datasets.emails_path()


@pytest.mark.parametrize(
    ("content", "message"), [(CONTENT, None), (b"other", "SHA-256 differs"), (None, "holds no")]
)
def test_own_folder_is_checked_but_never_filled(site, tmp_path, monkeypatch, content, message):
    folder = tmp_path / "my data"
    folder.mkdir()
    before = {folder / "manufacturing.csv": content} if content else {}
    for path in before:
        path.write_bytes(content)
    monkeypatch.setenv("REMGOF_DATA_DIR", str(folder))
    if message:
        with pytest.raises(DataError, match=message):
            datasets.emails_path()
    else:
        assert datasets.emails_path() == folder / "manufacturing.csv"
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert site.requests == []
    assert not site.cache.exists()


@pytest.fixture(scope="module")
def published(data_dir):
    return datasets.emails().to_frame(), datasets._authors_table()


def test_emails_are_cleaned_as_in_the_paper(data_dir, reference_dir):
    expected = json.loads((reference_dir / "emails.json").read_text())["cleaning"]
    events = datasets.emails()
    assert (len(events), len(events.actors)) == (expected["events"], expected["actors"])


def test_authors_cases_are_our_events(published):
    log, table = published
    order = list(dict.fromkeys([*log["sender"], *log["receiver"]]))
    assert [order[number - 1] for number in table["s1"]] == list(log["sender"][1:])
    assert [order[number - 1] for number in table["r1"]] == list(log["receiver"][1:])
    np.testing.assert_allclose(np.diff(table["stp"]), np.diff(log["time"][1:]), rtol=0, atol=1e-9)


def test_controls_carry_the_labels_that_the_same_numbers_have_as_cases(published):
    log, table = published
    label = dict(zip(table["s1"], log["sender"][1:], strict=True))
    label |= dict(zip(table["r1"], log["receiver"][1:], strict=True))
    controls = datasets.email_controls()
    assert list(controls.columns) == ["event", "sender", "receiver"]
    assert list(controls["event"]) == list(range(1, 57_791))
    assert list(controls["sender"]) == [label[number] for number in table["s2"]]
    assert list(controls["receiver"]) == [label[number] for number in table["r2"]]
    assert (controls["sender"] == controls["receiver"]).sum() == 337


def test_a_full_disk_keeps_no_part_of_a_download(site):
    with pytest.raises(DataError, match="has room"), room_for(10):
        datasets.emails_path()
    assert list(site.cache.iterdir()) == []
