"""The bytes of a text file become UTF-8 with plain line ends."""

import codecs
import re

from pymc_staq.support.spelling import spelled
from pymc_staq.tables.cells import show

# UTF-32 comes first, because its little-endian mark starts like that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = (
    (b"\xd0\xcf\x11\xe0", "an .xls or password-protected workbook; save it as plain xlsx or as CSV"),
    (b"\x1f\x8b", "an archive within an archive; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "a Zstandard archive; unpack it first"),
    (b"7z\xbc\xaf", "a 7-Zip archive; unpack it first"),
    (b"%PDF-", "a PDF document; export the table as CSV or xlsx"),
    ((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), "a pickle, which can run code; save it as Parquet or CSV"),
)
_MARKUP = re.compile(rb'\s*(?:<(?:!doctype|html|\?xml|table)\b|\[?\s*\{\s*"[^"\n]*"\s*:)', re.IGNORECASE)
"""The start of an HTML, XML or JSON file."""
_UTF8_CHARACTER = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x90-\xa6]|\xe2\x82\xac")
"""An accented Latin letter, a typographic dash or quotation mark, or the euro sign, in UTF-8."""
_NOT_WESTERN = re.compile(
    r"[À-ÿŠŒŽšœž][^\x00-\x7f\xa0]{3}|[^\x00-\x7f\xa0]{3}[À-ÿŠŒŽšœž]"  # four in a row that are not ASCII
    r"|[a-z][À-ÖØ-ÞŠŒŽŸ]"  # an accented capital after a small letter
    r"|[A-Za-zÀ-ÿ][¡-¦¨©«¬¯±³¶¸¹»-¿‚ƒ„†‡ˆ‰‹›˜][a-zà-ÿ]"  # a symbol within a word
    r"|[ƒ‡ˆ˜£¥¤¦¨¯¸][a-zà-ÿ]{2}"  # a symbol at the start of a word
    r"|[\x80-\x9f\ufffd]"  # a byte that Windows-1252 does not use
)
"""What other code pages look like when they are read as Windows-1252."""

_BINARY_BYTES = range(ord("\t"))
"""The control characters below the tab. Text has none, which lets `cells` use them as marks."""
_CTRL_Z = b"\x1a"
_UTF16_SAMPLE_BYTES = 4096
_DETECTOR_SAMPLE_BYTES = 200_000
_DETECTOR_LEAD_BYTES = 1000
"""How far before the first byte that is not UTF-8 the detector's sample starts."""
_EXCERPT_MARGIN = 5
"""The characters that a message quotes on either side of a suspect passage."""


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Recode a text file, going by its byte-order mark, or else by `encoding`, or else by its contents."""
    for signature, description in _OTHER_FORMATS:
        if data.startswith(signature):
            raise ValueError(f"this is {description}")
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    if encoding:
        data = _recode(data, encoding)
    _refuse_binary(data)
    if not encoding:
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _decode_western(data, error.start).encode()
    # Files that were joined end to end carry marks further in, and DOS programs end a file with Ctrl-Z.
    data = data.replace(codecs.BOM_UTF8, b"").rstrip(_CTRL_Z)
    if _MARKUP.match(data):
        raise ValueError("this is HTML, XML or JSON; export the table as CSV or xlsx")
    for line_end in (b"\r\r\n", b"\r\n", b"\r"):
        data = data.replace(line_end, b"\n")
    return data


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that the file's byte-order mark names, if it has one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte beside every digit, delimiter and line end, and return its byte order."""
    sample = data[:_UTF16_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    # Binary data have many zeros too, but at even and odd positions alike.
    are_frequent = more > len(sample) / 10
    are_one_sided = more > 4 * fewer
    if not (are_frequent and are_one_sided):
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _recode(data: bytes, encoding: str) -> bytes:
    """Recode from a known encoding to UTF-8."""
    try:
        return data.decode(encoding).encode()
    except (LookupError, TypeError):
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'") from None
    except UnicodeError as error:
        line = _line_of_byte(data, getattr(error, "start", 0))
        raise ValueError(
            f"line {line} is not valid {encoding}; check the {spelled('encoding')} option, or save the file "
            "again as UTF-8"
        ) from None


def _refuse_binary(data: bytes) -> None:
    first_positions = [data.find(byte) for byte in _BINARY_BYTES]
    positions = [position for position in first_positions if position >= 0]
    if positions:
        line = _line_of_byte(data, min(positions))
        raise ValueError(f"binary data in line {line}; expected CSV or TSV text, xlsx, Parquet, Feather or Stata")


def _decode_western(data: bytes, first_invalid: int) -> str:
    """Decode as Windows-1252 a file that stops being UTF-8 at the byte `first_invalid`, if the result looks right.

    A detector would take a few Spanish names for Baltic or Chinese, so its guess is only a hint in the error.
    """
    text = data.decode("cp1252", "replace")
    if _UTF8_CHARACTER.search(data):
        raise ValueError(
            f"line {_line_after(text[:first_invalid])} is not UTF-8, although other text seems to be; retype "
            f"its accented letters, or set {spelled('encoding')}"
        )
    suspect = _NOT_WESTERN.search(text)
    if suspect is None:
        return text
    guess = _guess_encoding(data, first_invalid)
    hint = f" (perhaps {guess!r})" if guess else ""
    excerpt = text[max(0, suspect.start() - _EXCERPT_MARGIN) : suspect.end() + _EXCERPT_MARGIN]
    raise ValueError(
        f"the text is not UTF-8, and line {_line_after(text[: suspect.end()])} looks wrong as Windows-1252 "
        f"({show(excerpt)}); set encoding{hint}, or save the file as UTF-8"
    )


def _guess_encoding(data: bytes, first_invalid: int) -> str | None:
    """Ask a detector about the part of the file where it stops being UTF-8."""
    # Imported here because only one message needs it.
    from charset_normalizer import from_bytes

    start = max(0, first_invalid - _DETECTOR_LEAD_BYTES)
    guess = from_bytes(data[start : start + _DETECTOR_SAMPLE_BYTES]).best()
    return guess.encoding if guess else None


def _line_of_byte(data: bytes, position: int) -> int:
    # Latin-1 decodes any bytes at all.
    return _line_after(data[:position].decode("latin-1"))


def _line_after(text: str) -> int:
    """Return the number of the line in which `text` ends, whichever line ends it has."""
    return 1 + max(text.count("\n"), text.count("\r"))
