"""From bytes to text."""

from __future__ import annotations

import codecs
import re

from .notes import Notes

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN_LETTERS = "àáâãäåæçèéêëíîïñóôõöøùúûü"
WESTERN = set(
    f"{WESTERN_LETTERS}{WESTERN_LETTERS.upper()}ß°º²³µ£€%‰±·©®"
    "\u00a0\u2013\u2014\u2018\u2019\u201c\u201d"
)
FOREIGN_BYTES = re.compile(rb"[\x80-\xff]+")
FOREIGN_CELL = re.compile(r"[^\n,;\t|\"]{0,30}[^\x00-\x7f][^\n,;\t|\"]{0,30}")
SAMPLE_LINES = 200


def decode(content: bytes, encoding: str | None, notes: Notes, guesses: bool = True) -> str:
    """With plain line ends. Only a code page has to be guessed, and it cannot change a digit."""
    encoding = encoding or _marked(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not {encoding} text ({error.reason} at byte {error.start}). Name "
                "its encoding with encoding (--encoding)."
            ) from None
        encoding = _guessed(content) if guesses else "cp1252"
        text = content.decode(encoding, errors="replace")
        if "\0" not in text.rstrip("\x1a\0"):
            example = FOREIGN_CELL.search(text)
            notes.alert(
                f"The file is not plain UTF-8. Its encoding is guessed to be {encoding}, which "
                f"gives {example[0].strip() if example else ''!r}. Numbers do not depend on it; "
                "if names look wrong, give encoding (--encoding)."
            )
    text = text.removeprefix("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} holds a NUL byte: the file is damaged, or is not text.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _marked(content: bytes) -> str | None:
    if found := next((name for mark, name in MARKS if content.startswith(mark)), None):
        return found
    start = content[:200]
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _guessed(content: bytes) -> str:
    """From the lines that are not ASCII, since rows of numbers say nothing about it."""
    lines, end = list[bytes](), 0
    while len(lines) < SAMPLE_LINES and (found := FOREIGN_BYTES.search(content, end)):
        start = max(content.rfind(b"\n", end, found.start()), found.start() - 1000, end)
        end = content.find(b"\n", found.end()) + 1 or len(content)
        lines.append(content[start:end][:4000])
    sample = b"".join(lines)
    runs = FOREIGN_BYTES.findall(sample)
    if sum(run.decode(errors="ignore").encode() == run for run in runs) > 0.8 * len(runs):
        return "utf-8"  # With a few damaged bytes.
    # A few accents and degree signs are too little for a detector, and are nearly always Western.
    signs = set(b"".join(runs).decode("cp1252", errors="replace"))
    if max(map(len, runs)) <= 2 and signs <= WESTERN:
        return "cp1252"
    import chardet

    try:
        guess = codecs.lookup(chardet.detect(sample)["encoding"] or "cp1252").name
        keeps_digits = b"0,1.9;-\n".decode(guess) == "0,1.9;-\n"
    except (LookupError, UnicodeDecodeError):
        return "cp1252"
    return guess if keeps_digits else "cp1252"
