"""The email data of Boschi and Wit, *Goodness of fit of relational event models*.

The log is Michalski, R. (2020), *Manufacturing company email metadata and corporate hierarchy*,
Harvard Dataverse, doi:10.7910/DVN/6Z3CGX. Files come from the paper's repository on first use and
stay in the user's cache folder. If the environment variable ``REMGOF_DATA_DIR`` names a folder,
they are read from there and nothing is downloaded or written. Either way their SHA-256 is checked.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pooch

from remgof_r.errors import DataError

if TYPE_CHECKING:
    from remgof_r.events.log import Events

__all__ = ["email_controls", "emails", "emails_path"]

_BASE_URL = (
    "https://raw.githubusercontent.com/martinaboschi/GOF/"
    "3c612e9d7f7beac563fb54c7994927732528e8b3/02-Application/"
)
_SHA256 = {
    "input/manufacturing.csv": "be4b46dd1cdf80c80d796e50dbbac08f713a2ab84b513886d26011719530899e",
    "output/dat_gam.RData": "bcf9b0a9ff1ea7705d7c2604d2890b5ce5ef2c003bf1c4fd21147c57f338a9bb",
}


def emails_path() -> Path:
    """Return the path of the raw email log, ``manufacturing.csv`` (2 MB).

    Returns
    -------
    pathlib.Path
        A file of 82,927 rows with the columns ``Sender;Recipient;EventDate``.

    Raises
    ------
    DataError
        If the file cannot be obtained, or is not the published one.

    Examples
    --------
    >>> import remgof_r as rg
    >>> rg.datasets.emails_path().name  # doctest: +SKIP
    'manufacturing.csv'
    """
    return _fetch("input/manufacturing.csv")


def emails() -> Events:
    """Return the emails of a manufacturing company, cleaned as in the paper.

    Mails to oneself are dropped, and of each timestamp the first row is kept.

    Returns
    -------
    Events
        57,791 events among 159 employees, with time in days.

    Examples
    --------
    >>> import remgof_r as rg
    >>> len(rg.datasets.emails())  # doctest: +SKIP
    57791
    """
    from remgof_r.events.loading import read_events

    return read_events(emails_path(), ties="first")


def email_controls() -> pd.DataFrame:
    """Return the controls that the paper's authors drew for `emails`.

    They are given as published, including 337 whose sender is also the receiver.

    Returns
    -------
    pandas.DataFrame
        The columns ``event`` (0-based position in `emails`), ``sender`` and ``receiver``, in the
        log's own labels. Every event has one row except the first, which is history only.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.datasets.emails()  # doctest: +SKIP
    >>> data = rg.sample(events, controls=rg.datasets.email_controls())  # doctest: +SKIP
    """
    log = emails().to_frame()
    table = _authors_table()
    # The authors number actors from 1 by first appearance, all senders before the receivers.
    labels = np.asarray(pd.concat([log["sender"], log["receiver"]]).unique())
    sender, receiver = (labels[table[name].to_numpy() - 1] for name in ("s2", "r2"))
    return pd.DataFrame({"event": np.arange(1, len(log)), "sender": sender, "receiver": receiver})


def _authors_table() -> pd.DataFrame:
    """Return the authors' case-control table `dat.gam`; row i belongs to event i + 1."""
    import rdata  # slow to import, and needed only here

    stored = rdata.read_rda(_fetch("output/dat_gam.RData"), default_encoding="utf-8")["dat.gam"]
    table = pd.DataFrame({str(name): np.asarray(stored[name]) for name in stored.columns})
    return table.astype(dict.fromkeys(["s1", "r1", "s2", "r2"], np.int64))


def _fetch(source: str) -> Path:
    """Return a verified local copy of the file at `source` under the base address."""
    name = Path(source).name
    url = _BASE_URL + source
    sha256 = _SHA256[source]
    if folder := os.environ.get("REMGOF_DATA_DIR"):
        path = Path(folder).expanduser().absolute() / name
        remedy = f"Put a copy of {url} there, or unset REMGOF_DATA_DIR to have it downloaded."
        if not path.is_file():
            raise DataError(f"REMGOF_DATA_DIR is {folder!r}, which holds no {name}. {remedy}")
        if pooch.file_hash(str(path)) != sha256:
            raise DataError(f"{path} is not the published file: its SHA-256 differs. {remedy}")
        return path

    cache = pooch.os_cache("remgof-r")
    remedy = "Try again, or save that file in a folder and set REMGOF_DATA_DIR to the folder."
    download = pooch.HTTPDownloader(progressbar=True, timeout=30)
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", name, cache, downloader=download))
    except OSError as error:  # network errors are of this kind too
        raise DataError(
            f"Could not download {url} into {cache} ({type(error).__name__}). Check the "
            f"connection and that the folder is writable and has room. {remedy}"
        ) from error
    except ValueError as error:
        raise DataError(
            f"What came from {url} is not the published file: its SHA-256 differs. {remedy}"
        ) from error
