"""Output folders: earlier output is replaced only on request, and only by complete output."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from remgof_r.errors import DataError, listing


def check_folder(
    out: str | os.PathLike[str], overwrite: bool = False, names: Iterable[str] | None = None
) -> Path:
    """Refuse a folder that cannot take the files `names`, or without names, one that is in use.

    Nothing is created.
    """
    out = Path(out).expanduser()
    if names is None:
        names = sorted(path.name for path in out.iterdir()) if out.is_dir() else []
    elif folders := [name for name in names if (out / name).is_dir()]:
        raise DataError(f"{out / folders[0]} is a folder, where a file is to go. Move it away.")
    for folder in {out, *((out / name).parent for name in names)}:
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise DataError(f"{nearest} is a file, not a folder. Choose another output folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise DataError(f"{nearest} cannot be written to. Choose another output folder.")
    if not overwrite and (taken := [name for name in names if os.path.lexists(out / name)]):
        raise DataError(
            f"{out} already holds {listing(taken, 3)}. Choose another folder, or set "
            "overwrite=True to replace earlier output."
        )
    return out


@contextmanager
def staged(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder to write into. Its files move to `out` once all of them are written."""
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".remgof-", dir=out) as temporary:
        stage = Path(temporary)
        yield stage
        names = [str(path.relative_to(stage)) for path in stage.rglob("*") if path.is_file()]
        check_folder(out, overwrite, names)  # another run may have finished meanwhile
        for name in names:
            (out / name).parent.mkdir(exist_ok=True)
            (stage / name).replace(out / name)
