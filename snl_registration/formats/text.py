"""Text files as people save them: any encoding, line end and delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from snl_registration.core.errors import InputError
from snl_registration.formats.grid import COMMENTS, Row

DELIMITERS = ("\t", ";", ",", "|", " ")
MAX_LINE = 1_000_000  # characters: room for a row of the largest matrix that the size limit allows

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def to_utf8(data: bytes, name: str, encoding: str | None = None) -> tuple[bytes, list[str]]:
    """The file in UTF-8, and a note if its encoding was a guess.

    `encoding` is the code page to use if the file is not Unicode.
    """
    notes = []
    chosen = _marked_encoding(data)
    if chosen is None:
        try:
            data.decode("utf-8")
            chosen = "utf-8"
        except UnicodeDecodeError as error:
            chosen = encoding or "cp1252"
            if encoding is None:
                notes.append(
                    f"{name}, line {_line_of(data, error.start)}: not UTF-8, so read as "
                    "Windows-1252; if ids look wrong, save as UTF-8 or give --encoding"
                )
    try:
        text = data if chosen == "utf-8" else data.decode(chosen).encode()
    except LookupError as error:
        raise InputError(f"{encoding!r} is not the name of a text encoding") from error
    except UnicodeError as error:
        line = _line_of(data, getattr(error, "start", 0))
        raise InputError(
            f"{name}, line {line}: not text in {chosen}; save as UTF-8 or give --encoding"
        ) from error
    text = text.rstrip(b"\0\x1a")  # loggers pad with zeros, and DOS ends a file with Ctrl-Z
    if b"\0" in text:
        line = _line_of(text, text.index(b"\0"))
        raise InputError(f"{name}, line {line}: binary data, where a text table was expected")
    return text.replace(codecs.BOM_UTF8, b""), notes  # joined files have marks in the middle


@dataclass(frozen=True)
class TextGrid:
    """A text file, split at one delimiter. A space stands for any run of white space."""

    name: str
    data: bytes  # UTF-8
    delimiter: str

    def rows(self, skipped: Counter[str], uncomment: int = 0) -> Iterator[Row]:
        lines = enumerate(io.TextIOWrapper(io.BytesIO(self.data), encoding="utf-8"), start=1)
        delimiter = self.delimiter
        for number, line in lines:
            if len(line) > MAX_LINE:
                raise InputError(f"{self.name}, line {number}: over {MAX_LINE} characters long")
            if line.lstrip().startswith(COMMENTS):
                if number > uncomment:
                    skipped["comment"] += 1
                    continue
                line = line.lstrip().lstrip("#/")
            if delimiter == " ":
                yield number, _words(line)
            elif '"' in line:
                yield number, self._quoted(number, line, lines)
            else:
                yield number, line.split(delimiter)

    def _quoted(self, number: int, line: str, rest: Iterator[tuple[int, str]]) -> list[str]:
        open_quote = line.count('"') % 2 == 1  # the cell may go on in the next lines
        lines = itertools.chain([line], (text for _, text in rest))
        reader = csv.reader(
            lines if open_quote else [line],
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=open_quote,
        )
        try:
            return next(reader)
        except csv.Error as error:
            raise InputError(f"{self.name}, line {number}: a quote is not closed") from error


def _words(line: str) -> list[str]:
    """Split at white space, but keep `"two words"` and `Distance (cm)` whole."""
    words: list[str] = []
    for quoted, bare in _WORD.findall(line):
        if bare == "#":
            break
        if words and bare.startswith(("(", "[")) and len(words[-1]) < 100:
            words[-1] += " " + bare
        else:
            words.append(bare or quoted.replace('""', '"'))
    return words


def _marked_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside every digit and delimiter.
    head = data[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _line_of(data: bytes, position: int) -> int:
    return 1 + max(data.count(b"\n", 0, position), data.count(b"\r", 0, position))
