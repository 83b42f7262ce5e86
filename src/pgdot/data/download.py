"""Fetch one file over a connection that may be slow or break."""

import hashlib
import time
from http import HTTPStatus
from pathlib import Path

import requests
from tqdm import tqdm

_FRUITLESS_TRIES = 4
_CHUNK = 2**14
_PATIENCE = 5  # a host that has answered may be silent for this many time-outs


class DownloadError(Exception):
    pass


def fetch(urls: list[str], md5: str, part: Path, timeout: float) -> None:
    """Complete ``part`` from the first address that works. A later call can go on with it."""
    part.parent.mkdir(parents=True, exist_ok=True)
    failure = DownloadError()
    for url in urls:
        try:
            return _fetch_from(url, md5, part, timeout)
        except DownloadError as error:
            failure = error
    raise failure


def _fetch_from(url: str, md5: str, part: Path, timeout: float) -> None:
    answered, fruitless, spoilt, most = False, 0, 0, _size(part)
    while True:
        try:
            with _request(url, _size(part), timeout) as response:
                answered = response.status_code not in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN)
                _append(response, part)
        except requests.RequestException as error:
            fruitless = 0 if _size(part) > most else fruitless + 1
            most = max(most, _size(part))
            if not answered or fruitless == _FRUITLESS_TRIES:
                raise DownloadError(_reason(error, url)) from None
            time.sleep(fruitless * timeout / 4)
            continue
        with part.open("rb") as file:
            if (
                hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
                == md5
            ):
                return
        part.unlink()
        most, spoilt = 0, spoilt + 1
        if spoilt == _FRUITLESS_TRIES:
            raise DownloadError(f"what {url} sent has the wrong checksum")


def _size(part: Path) -> int:
    return part.stat().st_size if part.exists() else 0


def _request(url: str, start: int, timeout: float) -> requests.Response:
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
    return requests.get(url, headers=headers, stream=True, timeout=(timeout, _PATIENCE * timeout))


def _append(response: requests.Response, part: Path) -> None:
    if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return part.touch()  # there is no more, and the checksum will tell
    response.raise_for_status()
    start = _size(part) if response.status_code == HTTPStatus.PARTIAL_CONTENT else 0
    length = response.headers.get("Content-Length")
    total = start + int(length) if length else None
    with (
        part.open("ab" if start else "wb") as file,
        tqdm(
            total=total, initial=start, unit="B", unit_scale=True, leave=False, disable=None
        ) as bar,
    ):
        for chunk in response.iter_content(_CHUNK):
            bar.update(file.write(chunk))


def _reason(error: requests.RequestException, url: str) -> str:
    if isinstance(error, requests.HTTPError):
        return str(error)
    return (
        f"{url} does not answer"
        if isinstance(error, requests.Timeout)
        else f"the connection to {url} failed"
    )
