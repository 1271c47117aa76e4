"""Decode the bytes of a text table, whose encoding is not stated."""

import codecs
import math
import re
from typing import Any

import charset_normalizer

# Unicode, and the code pages of Windows and DOS in which µ, τ or ° have bytes of their own.
_ENCODINGS = "utf_8 utf_16 utf_16_le utf_16_be utf_32 cp1252 cp850 cp1253 cp932 gbk cp949 cp950"
# The symbols beyond ASCII that tables use: µs, τ, the unit of a phase, digit separators and a minus
# sign. One stray byte makes a UTF-8 file decode as a Windows code page, where µ reads Âµ.
_SYMBOLS = re.compile(
    r"(?<![^\W_])(?:Â?µs|τ)(?![^\W_])|[(\[ ][°π][)\]]|\d[\xa0’]\d|[–−]\d", re.IGNORECASE
)


def decoded(content: bytes) -> str:
    """Return the text of a file, or "" if no encoding fits.

    charset_normalizer ranks encodings by the statistics of languages. A table of numbers may have a
    single character beyond ASCII, the µ of its unit, which is too little for statistics. So of the
    possible decodings we take UTF-8, or else the first with the most symbols that tables use.

    >>> decoded("t (µs);p1".encode("cp850"))
    't (µs);p1'
    """
    readings = charset_normalizer.from_bytes(
        content.removeprefix(codecs.BOM_UTF8), cp_isolation=_ENCODINGS.split(), threshold=math.inf
    )
    return str(max(readings, key=_plausibility, default=""))


def _plausibility(reading: Any) -> tuple[bool, int]:
    """Return a decoding's rank: whether it is true UTF-8, and its number of a table's symbols."""
    text = str(reading)
    # Bytes are hardly ever valid UTF-8 by chance. The exception is UTF-16, which is full of zeros.
    is_utf_8 = reading.encoding == "utf_8" and text.rstrip("\0").count("\0") < len(text) / 10
    return is_utf_8, len(_SYMBOLS.findall(text))
