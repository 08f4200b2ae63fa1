"""Replicates on disk, a line each as they finish, so that a run can resume."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from remgof_r import DataError

Task = tuple[str, int, int]
Record = dict[str, Any]

_REMEDY = "Choose another output folder, or delete that file to start again."


class Journal:
    """A file whose first line holds the settings, and each further line one replicate."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        self.records: dict[Task, Record] = {}
        content = path.read_bytes() if path.exists() else b""
        # What follows the last newline was being written when a run was interrupted.
        whole = content[: content.rfind(b"\n") + 1]
        for number, line in enumerate(whole.splitlines(), 1):
            try:
                if number == 1:
                    self._compare(json.loads(line)["settings"], settings)
                else:
                    self._keep(json.loads(line))
            except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
                raise DataError(
                    f"Line {number:,} of {path} is not a record of these studies. {_REMEDY}"
                ) from error
        if len(whole) < len(content):
            os.truncate(path, len(whole))
        if not whole:
            self._write({"settings": settings})

    def extend(self, records: Iterable[Record]) -> None:
        """Store each record as soon as it comes."""
        for record in records:
            self._write(record)
            self._keep(record)

    def _keep(self, record: Record) -> None:
        self.records[record["study"], record["size"], record["replicate"]] = record

    def _write(self, record: Record) -> None:
        with self.path.open("ab") as file:
            file.write(json.dumps(record).encode() + b"\n")

    def _compare(self, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
        for name, value in wanted.items():
            if stored[name] != value:
                raise DataError(
                    f"{self.path} holds results for {name} {stored[name]}, and this run has "
                    f"{name} {value}. They cannot be mixed. {_REMEDY}"
                )
