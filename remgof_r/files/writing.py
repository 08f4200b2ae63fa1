"""Writing files so that they appear complete or not at all, and replace others only on request.

`whole_file` writes one file and `staged` several. Both write into a hidden folder first, so a full
disk harms no earlier file.
"""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from remgof_r.errors import DataError, listing


def as_path(path: object) -> Path:
    """Accept text or a path, and expand `~`."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"Give a path as text or a pathlib.Path, not {path!r:.60}.")
    return Path(os.fsdecode(path)).expanduser()


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a folder, or a file that may not be replaced."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where this answers False)
        raise DataError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise DataError(f"{path} already exists. Choose another name, or pass overwrite=True.")


def check_folder(
    out: str | os.PathLike[str], overwrite: bool = False, names: Iterable[str] | None = None
) -> Path:
    """Refuse a folder that cannot take the files `names`, or without names, one that is in use.

    Nothing is created.
    """
    out = as_path(out)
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
def writing_into(folder: Path) -> Iterator[None]:
    """Make a folder, and turn a failure to write there into our own error."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise DataError(
            f"The output cannot be written to {folder}: {error.strerror or error}. Choose a folder "
            "that you may write to, on a disk with room."
        ) from error


@contextmanager
def staged(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder in `out`. Its files move to `out` once all of them are written."""
    drafts = out / f".remgof-{secrets.token_hex(8)}.tmp"
    with writing_into(out):
        drafts.mkdir()
        try:
            yield drafts
            names = [str(path.relative_to(drafts)) for path in drafts.rglob("*") if path.is_file()]
            check_folder(out, overwrite, names)  # another run may have finished meanwhile
            for name in names:
                (out / name).parent.mkdir(exist_ok=True)
                if overwrite or not _linked(drafts / name, out / name):
                    check_free(out / name, overwrite)
                    (drafts / name).replace(out / name)
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


@contextmanager
def whole_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield an open file, which gets the name `path` once it is written without an error."""
    check_free(path, overwrite)
    target = Path(os.path.realpath(path))
    with staged(target.parent, overwrite) as drafts, (drafts / target.name).open("xb") as stream:
        with suppress(OSError):  # there may be no earlier file, or no permissions on this disk
            shutil.copymode(target, stream.name)
        yield stream
        stream.flush()
        os.fsync(stream.fileno())


def _linked(draft: Path, target: Path) -> bool:
    """Try to make a hard link. Unlike renaming, this fails if another process took the name."""
    try:
        os.link(draft, target)
    except OSError:
        return False
    return True
