"""One image file, in whatever form, as resized 8-bit pixels."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageFile, ImageOps
from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION, SAMPLEFORMAT

from pgdot.data.images import shrink
from pgdot.errors import InputError

MAX_MEGAPIXELS = 64
SUFFIXES = frozenset(
    {".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".ppm"}
    | {".tif", ".tiff", ".webp"}
)


def read(path: Path, size: int, channels: int) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            if image.width * image.height > MAX_MEGAPIXELS * 10**6:  # known from the header
                raise Image.DecompressionBombError
            hidden, tags = _colour_keyed(image, path), dict(getattr(image, "tag_v2", {}))
            ImageOps.exif_transpose(image, in_place=True)
            flat = _on_white(_eight_bits(image, tags), hidden)
            return shrink(flat.convert("RGB" if channels == 3 else "L"), size)
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} has more than {MAX_MEGAPIXELS} megapixels: scale it down or remove it"
        ) from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        reason = "" if isinstance(error, Image.UnidentifiedImageError) else f" ({error})"
        raise InputError(f"{path} is not a readable image{reason}: replace or remove it") from error


def _eight_bits(image: Image.Image, tags: dict[int, Any]) -> Image.Image:
    """Pillow leaves deep and signed grey pixels as they are stored, and would clip them."""
    bits, signed = tags.get(BITSPERSAMPLE, (16,))[0], tags.get(SAMPLEFORMAT, (1,))[0] == 2
    if image.mode == "F":
        raise ValueError("floating-point pixels have no known range")
    if image.mode in ("LAB", "La"):  # these have only one conversion each
        return image.convert("RGB" if image.mode == "LAB" else "LA")
    if not image.mode.startswith("I") and not signed:
        return image
    pixels = np.asarray(image).astype(np.int64)
    if bits == 32 and not signed:
        pixels %= 2**32
    # Signed 32 bits are what Pillow itself saves 16-bit pixels in.
    white = 65535 if bits == 32 and signed else 2 ** (bits - signed) - 1
    if pixels.min() < 0 or pixels.max() > white:
        raise ValueError(f"its pixels are not all between 0 and {white}")
    if tags.get(PHOTOMETRIC_INTERPRETATION) == 0:  # white is zero
        pixels = white - pixels
    return Image.fromarray(((pixels * 255 + white // 2) // white).astype(np.uint8))


def _colour_keyed(image: ImageFile.ImageFile, path: Path) -> Image.Image | None:
    """Where a PNG has its one transparent colour, which Pillow finds only at 8 bits a sample."""
    if image.format != "PNG" or "transparency" not in image.info:
        return None
    stored, key = image.tile[0].args, image.info["transparency"]
    if stored not in ("L;2", "L;4", "I;16B", "RGB;16B"):
        return None
    pixels = np.asarray(ImageOps.exif_transpose(image)).astype(np.int64)
    if stored == "RGB;16B":  # Pillow keeps the high bytes; told the other order, it keeps the low
        with Image.open(path) as low:
            low.tile = [tile._replace(args="RGB;16L") for tile in low.tile]
            pixels = 256 * pixels + np.asarray(ImageOps.exif_transpose(low))
    scale = {"L;2": 85, "L;4": 17}.get(stored, 1)
    return Image.fromarray((np.atleast_3d(pixels) == np.multiply(key, scale)).all(2))


def _on_white(image: Image.Image, hidden: Image.Image | None) -> Image.Image:
    if hidden is not None:
        return Image.composite(Image.new(image.mode, image.size, "white"), image, hidden)
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image
