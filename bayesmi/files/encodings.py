"""From bytes in whatever encoding to text: a whole text file, or a typed file's strings."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from bayesmi.errors import BayesmiError, DataWarning, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_utf8(raw: bytes, path: Path, encoding: str | None) -> bytes:
    if encoding is None and raw.isascii() and b"\0" not in raw:
        return raw.rstrip(b"\x1a")
    return _decode(raw, path, encoding).encode()


def _not_text(path: Path) -> BayesmiError:
    return BayesmiError(
        f"{path} is not a text table, nor another format that bayesmi reads. If it is a "
        "compressed file of another format, unpack it."
    )


def _guess_encoding(raw: bytes) -> str | None:
    """From a byte-order mark, or from the zero bytes that UTF-16 puts beside Latin letters."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    head = raw[:400]
    if head.count(0) <= len(head) / 4:
        return None
    odd, even = head[1::2], head[::2]
    return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise BayesmiError(f"Unknown encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if not encoding and not raw.decode("utf-8", "ignore").isascii() and b"\0" not in raw:
            line = raw[: error.start].count(b"\n") + 1
            raise BayesmiError(
                f"{path} looks like UTF-8, but line {line} is not. Correct that line, or name the "
                "encoding with --encoding or encoding=."
            ) from error
        text = raw.decode("cp1252", "replace")
        if not encoding and "\0" in text:
            raise _not_text(path) from error
        if encoding or "\ufffd" in text:
            raise BayesmiError(
                f"{path} is not {encoding or 'UTF-8 or Windows-1252'} text. If it is a text file, "
                "name its encoding with --encoding or encoding=."
            ) from error
        word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
        warn(
            f"{path.name} is not UTF-8, so it is read as Windows-1252, which gives "
            f"{word[0] if word else ''!r}. If that is wrong, use --encoding or encoding=.",
            DataWarning,
        )
    if "\0" in text:
        raise _not_text(path)
    return text.lstrip("\ufeff").rstrip("\x1a")


def is_codec(encoding: str) -> bool:
    try:
        codecs.lookup(encoding)
    except LookupError:
        return False
    return True


class Decoder:
    """Decodes each string on its own, so that one bad cell spoils no other.

    It tries the user's encoding, or else the file's and then UTF-8, and at last Windows-1252.
    """

    def __init__(self, encoding: str | None, declared: str | None = None) -> None:
        known = [declared] if declared and is_codec(declared) else []
        self.encodings = [encoding] if encoding else [*known, "utf-8"]
        self.guessed = ""

    def decode(self, raw: bytes) -> str:
        for encoding in self.encodings:
            with suppress(UnicodeDecodeError):
                return raw.decode(encoding)
        text = raw.decode("cp1252", errors="replace")
        self.guessed = self.guessed or text
        return text

    def warn_of_guess(self, file: Path) -> None:
        if self.guessed:
            warn(
                f"Some text in {file.name} is not {self.encodings[0]}, and is read as "
                f"Windows-1252, as in {self.guessed[:80]!r}. If that is wrong, name the encoding "
                "with --encoding or encoding=.",
                DataWarning,
            )
