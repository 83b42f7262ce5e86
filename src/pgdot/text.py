"""Text files in whichever Unicode encoding they were saved."""

import codecs
import io
import unicodedata

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, encoding: str | None = None) -> str:
    """With ordinary line ends. Unless it is given, a mark or the zero bytes tell the encoding."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    wide = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    encoding = encoding or marked or (wide if 0 in raw[:2] or raw[:200].count(0) > 4 else "utf-8")
    return io.TextIOWrapper(io.BytesIO(raw), encoding).read().lstrip("\ufeff")


def tidy(text: str) -> str:
    """Without what only a keyboard or an editor put in: odd spaces, and other forms of a letter."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").split())
