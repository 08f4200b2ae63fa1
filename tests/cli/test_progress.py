"""Long work is reported by lines when standard error is a file or a pipe."""

import re
import threading

from remgof_r.cli import console
from remgof_r.engines import gam as engines


def test_a_fit_is_reported_while_it_runs(remgof, log, monkeypatch):
    reported, write, infer = threading.Event(), console.write_line, engines.infer

    def noticed(text):
        write(text)
        if "of fitting" in text:
            reported.set()

    def slow(*arguments):
        assert reported.wait(60)
        return infer(*arguments)

    monkeypatch.setattr(console, "_PAUSE", 0.05)
    monkeypatch.setattr(console, "write_line", noticed)
    monkeypatch.setattr(engines, "infer", slow)
    threads = set(threading.enumerate())
    done = remgof(f"fit {log} --formula 'reciprocity() + re(sender)' --out out --seed 1")
    assert done.status == 0
    assert re.search(r"^Fitting \d+ events\.\.\. \d+ s, step \d+ of fitting$", done.err, re.M)
    assert "\r" not in done.err
    assert all(thread.daemon for thread in set(threading.enumerate()) - threads)
