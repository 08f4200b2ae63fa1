"""Event logs from files."""

from __future__ import annotations

import os
from typing import Any

from remgof_r.events.log import Events
from remgof_r.events.tables import as_frame


def read_events(path: str | os.PathLike[str], **options: Any) -> Events:
    """Read an event log from a file."""
    return Events(as_frame(path), **options)
