"""Put a data set's files in place, from archives that are there or are downloaded."""

import errno
import filecmp
import logging
import tempfile
from pathlib import Path
from typing import NamedTuple

from pgdot import atomic
from pgdot.data.download import DownloadError, fetch
from pgdot.errors import InputError, brief

log = logging.getLogger(__name__)


class Archive(NamedTuple):
    path: Path
    urls: list[str]
    md5: str
    files: list[Path]  #: what it holds, beside or below itself


def unpack(archive: Archive, *, download: bool, timeout: float) -> None:
    """A damaged archive is left as it is, since the user may have put it there."""
    path, trouble = archive.path, ""
    if path.exists():
        try:
            _extract(path, archive)
            return
        except _Damaged as error:
            trouble = f"{path} is damaged ({error})"
    elif all(map(Path.exists, archive.files)):
        return
    if not download:
        raise InputError(f"{trouble or f'{path.name} is missing'} and problem.download is false")
    log.info("%sDownloading %s to %s", f"{trouble}. " if trouble else "", path.name, path.parent)
    part = path.with_name(f".part-{path.name}")
    try:
        fetch(archive.urls, archive.md5, part, timeout)
    except DownloadError as error:
        lead = f"{trouble}, and it" if trouble else path.name
        raise InputError(f"{lead} cannot be downloaded ({error})") from None
    _extract(part, archive)
    if trouble:
        part.unlink()
    else:
        part.replace(path)


class _Damaged(Exception):
    pass


def _extract(source: Path, archive: Archive) -> None:
    """No file appears until all are whole."""
    from torchvision.datasets.utils import extract_archive

    folder = archive.path.parent
    with tempfile.TemporaryDirectory(prefix=".unpacking-", dir=folder) as staging:
        try:
            extract_archive(source, staging)
            lone = Path(staging, source.stem)  # a .gz file holds no name
            staged = {
                file: lone if lone.is_file() else Path(staging, file.relative_to(folder))
                for file in archive.files
            }
            for file in staged.values():
                file.stat()
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise _Damaged(brief(error)) from error
        for file, new in staged.items():
            if file.exists() and not filecmp.cmp(file, new, shallow=False):
                file.rename(atomic.free_name(file.parent, f"{file.name}.replaced"))
            file.parent.mkdir(exist_ok=True)
            new.replace(file)
