"""The bytes of a text file become UTF-8 with plain line ends."""

import codecs
import re

from pymc_staq.tables.cells import show

_SAMPLE_BYTES = 200_000
# UTF-32 comes first, because its little-endian mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FOREIGN = (
    (b"\xd0\xcf\x11\xe0", "an .xls or password-protected workbook; save it as plain xlsx or as CSV"),
    (b"\x1f\x8b", "a gzip archive; unpack it first"),
    (b"%PDF-", "a PDF document; export the table as CSV or xlsx"),
    (b"PAR1\x15", "a Parquet file; load it with pandas.read_parquet, or export it as CSV"),
)
_MARKUP = re.compile(rb'\s*(?:<(?:!doctype|html|\?xml|table)\b|\[?\s*\{\s*"[^"\n]*"\s*:)', re.IGNORECASE)
_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x90-\xa6]|\xe2\x82\xac")
# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[À-ÿŠŒŽšœž][^\x00-\x7f\xa0]{3}|[^\x00-\x7f\xa0]{3}[À-ÿŠŒŽšœž]"
    r"|[a-z][À-ÖØ-ÞŠŒŽŸ]"
    r"|[A-Za-zÀ-ÿ][¡-¦¨©«¬¯±³¶¸¹»-¿‚ƒ„†‡ˆ‰‹›˜][a-zà-ÿ]"
    r"|[ƒ‡ˆ˜£¥¤¦¨¯¸][a-zà-ÿ]{2}"
    r"|[\x80-\x9f\ufffd]"
)


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Decode by the file's own mark, or else by `encoding`, or else by its contents."""
    for signature, kind in _FOREIGN:
        if data.startswith(signature):
            raise ValueError(f"this is {kind}")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    if encoding:
        data = _recode(data, encoding)
    _refuse_binary(data)
    if not encoding:
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _decode_western(data, error.start).encode()
    # Files that were joined end to end carry marks further in, and DOS programs end a file with Ctrl-Z.
    data = data.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")
    if _MARKUP.match(data):
        raise ValueError("this is HTML, XML or JSON; export the table as CSV or xlsx")
    for line_end in (b"\r\r\n", b"\r\n", b"\r"):
        data = data.replace(line_end, b"\n")
    return data


def _wide_encoding(data: bytes) -> str | None:
    """Know unmarked UTF-16 by the zero byte beside every digit, delimiter and line end."""
    sample = data[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) / 10, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except (LookupError, TypeError):
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'") from None
    except UnicodeError as error:
        line = _line_after(data[: getattr(error, "start", 0)].decode("latin-1"))
        raise ValueError(
            f"line {line} is not valid {encoding}; check the encoding option, or save the file again as UTF-8"
        ) from None


def _refuse_binary(data: bytes) -> None:
    found = [position for code in range(9) if (position := data.find(code)) >= 0]
    if found:
        line = _line_after(data[: min(found)].decode("latin-1"))
        raise ValueError(f"binary data in line {line}; expected CSV or TSV text, or an xlsx workbook")


def _decode_western(data: bytes, first_invalid: int) -> str:
    """Prefer Windows-1252 to a detector, which takes a few Spanish names for Baltic or Chinese."""
    text = data.decode("cp1252", "replace")
    odd = _NOT_WESTERN.search(text)
    partly_utf8 = _UTF8_LETTER.search(data)
    if odd is None and not partly_utf8:
        return text
    if odd is None or partly_utf8:
        raise ValueError(
            f"line {_line_after(text[:first_invalid])} is not UTF-8, although other text seems to be; "
            "retype its accented letters, or set encoding"
        )
    # Imported here because only this message needs it.
    from charset_normalizer import from_bytes

    guess = from_bytes(data[max(0, first_invalid - 1000) :][:_SAMPLE_BYTES]).best()
    hint = f" (perhaps {guess.encoding!r})" if guess else ""
    excerpt = show(text[max(0, odd.start() - 5) : odd.end() + 5])
    raise ValueError(
        f"the text is not UTF-8, and line {_line_after(text[: odd.end()])} looks wrong as Windows-1252 "
        f"({excerpt}); set encoding{hint}, or save the file as UTF-8"
    )


def _line_after(text: str) -> int:
    return 1 + max(text.count("\n"), text.count("\r"))
