"""One image file, in whatever form, as resized 8-bit pixels."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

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
            ImageOps.exif_transpose(image, in_place=True)
            return shrink(_flatten(image).convert("RGB" if channels == 3 else "L"), size)
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} has more than {MAX_MEGAPIXELS} megapixels: scale it down or remove it"
        ) from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        reason = "" if isinstance(error, Image.UnidentifiedImageError) else f" ({error})"
        raise InputError(f"{path} is not a readable image{reason}: replace or remove it") from error


def _flatten(image: Image.Image) -> Image.Image:
    """Eight bits a channel, with anything transparent laid on white."""
    if image.mode == "F":
        raise ValueError("floating-point pixels have no known range")
    if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
        pixels = np.asarray(image).astype(np.int64)
        if pixels.min() < 0 or pixels.max() > 65535:
            raise ValueError("its pixels have more than 16 bits")
        return Image.fromarray(((pixels + 128) // 257).astype(np.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image
