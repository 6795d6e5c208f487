"""Decoding the bytes of a user's file to text."""

import codecs
import re
from collections.abc import Sequence

BYTE_ORDER_MARKS = {  # UTF-32 comes first, as its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)), "mac-roman")


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """Decode a text file, and end its lines with "\\n".

    A byte-order mark decides, then `encoding`. With neither, the text is UTF-16 or UTF-32 if its zero bytes fall that
    way, else UTF-8 if it is valid except for a few stray bytes, else Windows-1252.

    Args:
        data: The file's contents.
        encoding: The name of its encoding, such as `cp1251`, if that is known.

    Returns:
        The text, without a byte-order mark.

    Example:
        >>> from gpy_mufi.tables import decode_text
        >>> decode_text("h,drag\\r\\n0.5,2\\r\\n".encode("utf-16"))
        'h,drag\\n0.5,2\\n'
    """
    return decode_with_hints(data, encoding, ())


def decode_with_hints(data: bytes, encoding: str | None, words: Sequence[str]) -> str:
    """Decode like `decode_text`, but choose the code page in which the text contains the most of `words`."""
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown. Use a name such as utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        if known:
            line = data[: error.start].decode(known, "replace").count("\n") + 1
            raise ValueError(f"line {line} is not valid {known}. Save the file as UTF-8, or set encoding.") from None
        text = data.decode(_code_page(data, words), "replace")
    # Ctrl-Z ends DOS files. "\r\r\n" is what Windows makes of "\r\n" written in text mode.
    return re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _wide_encoding(data: bytes) -> str | None:
    """Recognise unmarked UTF-16 and UTF-32, where mostly Latin text has its zero bytes at fixed places."""
    lanes = [data[start:4096:4] for start in range(4)]
    zeros = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def _code_page(data: bytes, words: Sequence[str]) -> str:
    """Choose a code page by the names that it spells. A table has too few letters for statistical detection."""

    def words_found(page: str) -> int:
        text = data[:100_000].decode(page, "replace").casefold()
        return sum(word.casefold() in text for word in words if not word.isascii())

    # The text may be UTF-8 with a few stray bytes. Other encodings seldom form valid UTF-8 sequences by chance.
    lenient = data[:100_000].decode("utf-8", "replace")
    stray = lenient.count("\ufffd")
    is_utf8 = sum(not character.isascii() for character in lenient) - stray >= max(stray, 1)
    return max(("utf-8", *CODE_PAGES) if is_utf8 else (*CODE_PAGES, "utf-8"), key=words_found)


def without_colours(text: str) -> str:
    """Remove the colour codes from output that was meant for a terminal."""
    return re.sub(r"\x1b\[[\d;]*m", "", text)
