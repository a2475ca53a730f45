"""From bytes to rows of cells: the encoding, the separator, and space-aligned columns."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from .notes import Notes
from .numbers import is_number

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
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "white space"}
SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " "}
FILLED_LINE = re.compile(r"^[ \t]*[^#\s].*\n?", re.MULTILINE)
SPACED_NUMBERS = re.compile(r"[-+]?[\d.]+(?: +[-+]?[\d.]+)+")
SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}(?: \d{3})+(?:\.\d+)?")
STARTS_WITH_NUMBER = re.compile(r" *[-+.]?\d")
# Rows read to find the separator and the header. Long preambles take up to half of them.
HEAD_ROWS = 300
# Fewer rows are a cover page or a list of settings, and can count up by chance.
MIN_TABLE_ROWS = 20

Row = tuple[int, list[str]]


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


def head(text: str) -> str:
    """The first rows. Blank lines and comments, of which there may be hundreds, do not count."""
    for count, line in enumerate(FILLED_LINE.finditer(text), start=1):
        if count == HEAD_ROWS:
            return text[: line.end()]
    return text


def head_rows(text: str, separator: str) -> list[Row]:
    """The first rows that hold anything, each with the number of lines up to its end."""
    # An unpaired quote in a comment would make the rest of the file one cell.
    start = re.sub(
        r'(?m)^#.*".*', lambda m: m[0].replace('"', "") if m[0].count('"') % 2 else m[0], head(text)
    )
    reader = csv.reader(io.StringIO(start), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"The file is not a table of text: {error}.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def chosen_separator(text: str, sep: str | None, infers: bool = True) -> str:
    separator = _find_separator(text, infers) if sep is None else SEPARATOR_NAMES.get(sep, sep)
    if len(separator) != 1:
        raise ValueError(f"sep must be one character, 'tab' or 'space'; got {sep!r}.")
    return separator


def _find_separator(text: str, infers: bool) -> str:
    """The first that splits most rows alike. Commas come late, as they may be decimal marks."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    if re.match(r'\s*(\[\s*[\[{]|\{\s*"|<(!doctype|html|\?xml|table))', text, re.IGNORECASE):
        raise ValueError("The file is JSON, HTML or XML, and not a table. Save it as CSV.")
    start = head(text)
    for separator in SEPARATORS:
        lines = start.replace("\t", " ") if separator == " " else start
        rows = [cells for _, cells in head_rows(lines, separator) if not cells[0].startswith("#")]
        body = rows[len(rows) // 2 :]
        if sum(len(cells) > 1 for cells in body) > 0.7 * len(body):
            return " " if separator == "\t" and infers and _tabs_are_padding(rows) else separator
    if not text.strip():
        raise ValueError("The file is empty.")
    raise ValueError("The file has one column, or an unusual separator. Give it with sep (--sep).")


def _tabs_are_padding(rows: list[list[str]]) -> bool:
    """Whether spaces separate columns too, in rows that were split at tabs."""
    body = rows[len(rows) // 2 :]
    widths = Counter(len(" ".join(cells).split()) for cells in body)
    width, n_alike = widths.most_common(1)[0]
    if n_alike < 0.9 * len(body):
        return False
    if n_alike == len(body) and len({len(cells) for cells in body}) > 1:
        return any(len(cells) != width and all(cells) for cells in body) or not any(
            len(cells) > width and all(cells[:width]) for cells in body
        )
    text_rows = [cells for cells in rows[: len(rows) // 2] if not any(map(is_number, cells))]
    if text_rows and len(body[-1]) > 1 and all(len(cells) == 1 for cells in text_rows):
        return any(len(cells[0].split()) == width for cells in text_rows)
    has_names = not text_rows or any(len(" ".join(cells).split()) == width for cells in text_rows)
    return has_names and any(
        SPACED_NUMBERS.fullmatch(cell) and not SPACED_THOUSANDS.fullmatch(cell) for cell in body[-1]
    )


def single_spaced(text: str) -> str:
    """For white space as the separator: no tabs, and none at the end of a line."""
    return "\n".join(line.rstrip() for line in text.expandtabs().split("\n"))


def with_empty_cells(data: str, n_lines: int, notes: Notes) -> str:
    """Writes NA into the holes of space-separated rows, whose later cells would move left.

    ``n_lines`` lines of the file come before the ``data``.
    """
    if '"' in data:
        return data
    lines = data.split("\n")
    counts = {i: len(line.split()) for i, line in enumerate(lines) if _is_data(line)}
    if len(set(counts.values())) < 2:
        return data
    width = Counter(counts.values()).most_common(1)[0][0]
    longest = lines[max(counts, key=counts.__getitem__)].split()
    if not longest[-1].isalpha():  # A word after a few rows is a remark.
        width = len(longest)
    if not (short := [i for i, count in counts.items() if count < width]):
        return data
    full = [lines[i] for i, count in counts.items() if count == width]
    is_tight = not any("  " in line or line[0] == " " for line in full)
    block = io.StringIO("\n".join(lines[i] for i in counts))
    aligned = pd.read_fwf(block, infer_nrows=len(counts), header=None, dtype=str, na_filter=False)
    aligned.index = pd.Index(counts)
    for i in short:
        if aligned.shape[1] == width:
            cells = aligned.loc[i].tolist()
        else:
            cells = lines[i].split(" ") if is_tight else lines[i].split()
            if len(cells) != width and not is_tight and i != max(counts):
                raise ValueError(
                    f"Line {n_lines + i + 1} has {counts[i]} cells and others have {width}, and "
                    "spaces do not show which are missing. Write NA in their place."
                )
        lines[i] = " ".join(cell or "NA" for cell in cells)
    notes.add(f"{len(short)} rows have empty cells, which are placed by the spaces around them.")
    return "\n".join(lines)


def _is_data(line: str) -> bool:
    """Remarks have more words than numbers."""
    if STARTS_WITH_NUMBER.match(line):
        return True
    cells = line.split()
    return not line.startswith("#") and 2 * sum(map(is_number, cells)) > len(cells)
