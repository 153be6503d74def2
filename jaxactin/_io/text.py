"""Text as users save it, and as it is safe to show."""

import codecs
import contextlib
import errno
import os
import sys

from jaxactin._errors import InputError
from jaxactin._errors import printable as printable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 4096


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE]
    if sample.count(0) > len(sample) / 4:  # mostly ASCII in a wide encoding
        width = 32 if sample.count(0) > len(sample) * 0.6 else 16
        return f"utf-{width}-{'le' if sample[0] else 'be'}"
    try:
        data.isascii() or data.decode("utf-8")
    except UnicodeDecodeError:
        return _legacy_encoding(data)
    return "utf-8"


def _legacy_encoding(data: bytes) -> str:
    """Tables hold too little prose to guess from. What matters in them is the micro sign."""
    for encoding in ("cp932", "gbk", "cp949", "cp1252", "cp1253", "cp850"):
        text = data[:_SAMPLE].decode(encoding, errors="replace").lower()
        if "μm" in text or "µm" in text:
            break
    else:
        encoding = "cp1252"
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        import charset_normalizer

        guess = charset_normalizer.from_bytes(data).best()
        return guess.encoding if guess else "latin-1"
    return encoding


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text with plain line ends, and the encoding it was in."""
    encoding = encoding or _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}: give one such as utf-8") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged: save it again as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a"), encoding


def say(text: object, *, on_stderr: bool = False) -> None:
    """Print, and carry on if nobody reads any more, as after `| head`."""
    stream = sys.stderr if on_stderr else sys.stdout
    try:
        if stream is not None and not stream.closed:
            print(text, file=stream, flush=True)
    except OSError as error:
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())  # or else Python's last flush fails too
        if not on_stderr and error.errno not in (errno.EPIPE, errno.EBADF):
            raise
