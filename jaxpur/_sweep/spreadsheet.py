"""The columns of a sweep's CSV file, in whichever dialect a spreadsheet has saved it again."""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

_SEPARATORS = ",;\t| "
# Room for a title above the header, and for enough rows below it to show their decimal mark.
_FIRST_LINES = 200
_ROWS_AT_ONCE = 2**15
# What may group thousands, beside each decimal mark.
_GROUPING = {",": "[ '’.]", ".": "[ '’,]"}
# Spreadsheets write these in their user's language.
_TRUE = "1 true wahr vrai verdadero verdadeiro vero waar prawda pravda sant sann sand tosi igaz истина"
_FALSE = "0 false falsch faux falso onwaar fałsz nepravda falskt usann falsk epätosi hamis ложь"
_FLAGS = dict.fromkeys(_TRUE.casefold().split(), True) | dict.fromkeys(_FALSE.casefold().split(), False)


def column_key(name: str) -> str:
    """What is left of a column's name without its letter case, spacing and punctuation."""
    return "_".join(re.findall(r"[^\W_]+", _plain(name)))


class Sheet(NamedTuple):
    text: IO[str]
    header: list[str]
    header_line: int  # Counted from 1.
    separator: str
    first_rows: list[list[str]]

    def read(self, dtypes: dict[int, str], labels: list[int], blank_is_nan: bool) -> dict[int, np.ndarray]:
        """The columns at these places. A row with nothing in the columns `labels` is a gap or a total."""
        import pandas

        fractions = [place for place, dtype in dtypes.items() if dtype == "<f8"]
        numbers = [row[place] for row in self.first_rows for place in fractions if place < len(row)]
        decimal = "," if any(_has_decimal_comma(number) for number in numbers) else "."
        # From 3.1 pandas reads floats exactly without being asked.
        asks = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        self.text.seek(0)
        for _ in range(self.header_line - 1):
            self.text.readline()
        blocks = pandas.read_csv(
            self.text,
            sep=self.separator,
            decimal=decimal,
            header=0,
            names=range(len(self.header)),
            usecols=list(dtypes),
            index_col=False,
            dtype={place: "category" for place, dtype in dtypes.items() if dtype in ("str", "bool")},
            skipinitialspace=self.separator != " ",
            skip_blank_lines=False,
            na_filter=False,
            low_memory=False,
            chunksize=_ROWS_AT_ONCE,
            **{"float_precision": "round_trip"} if asks else {},
        )
        parts: dict[int, list[np.ndarray]] = {place: [] for place in dtypes}
        for block in blocks:
            labelled = np.any([self._cells(block[place], _plain, object) != "" for place in labels], axis=0)
            rows = block[labelled]
            for place, dtype in dtypes.items():
                parts[place].append(self._column(rows[place], dtype, decimal, blank_is_nan))
        return {place: np.concatenate(parts.pop(place)) for place in dtypes}

    def _column(self, cells: Any, dtype: str, decimal: str, blank_is_nan: bool) -> np.ndarray:
        if dtype == "str":
            # As objects, equal texts share their memory.
            return self._cells(cells, _plain, object)
        if dtype == "bool":
            return self._cells(cells, _flag, dtype)
        if cells.dtype.kind == "i" or (cells.dtype.kind == "f" and dtype == "<f8"):
            return cells.to_numpy(dtype)
        if dtype == "<f8":
            return self._cells(
                cells, lambda text: _real(text or ("nan" if blank_is_nan else ""), decimal), dtype
            )
        # What pandas has read as a float now prints with a point.
        return self._cells(
            cells, lambda text: _count(text, "." if cells.dtype.kind == "f" else decimal), dtype
        )

    def _cells(self, cells: Any, parse: Callable[[str], Any], dtype: Any) -> np.ndarray:
        """Parses each distinct text once."""
        codes, texts = cells.factorize(use_na_sentinel=False)
        values = []
        for code, text in enumerate(map(str, texts)):
            try:
                values.append(parse(text))
            except ValueError as error:
                line = self.header_line + 1 + cells.index[np.argmax(codes == code)]
                column = self.header[cells.name].strip()
                raise ValueError(f"line {line} has {text!r:.40} for {column:.60}, {error}") from None
        return np.array(values, dtype)[codes]


def decoded(file: IO[bytes]) -> IO[str]:
    encoding = _encoding(file.read(4))
    file.seek(0)
    # All that a sweep holds is ASCII, so a code page matters only to the user's own notes.
    return io.TextIOWrapper(file, encoding, errors="replace")


def find_sheet(text: IO[str], key: str) -> Sheet:
    """The table under the first line that names the column `key`."""
    lines = list(itertools.islice(iter(text.readline, ""), _FIRST_LINES))
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS if key in column_key(line) else "":
            table = csv.reader(lines[number - 1 :], delimiter=separator, skipinitialspace=separator != " ")
            if key in map(column_key, header := next(table)) and len(header) > 1:
                rows = [row for row in table if "".join(row).strip()]
                if not rows:
                    raise ValueError("it has no rows below its header")
                if "".join(rows[0][len(header) :]).strip():
                    raise ValueError(f"its first row has {len(rows[0])} cells for {len(header)} column names")
                return Sheet(text, header, number, separator, rows)
    raise ValueError(f"it has no header with a column {key}" if lines else "it is empty")


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    # Without a mark, the zero bytes of the first ASCII letters tell.
    zeros = "".join("x" if byte else "0" for byte in start)
    wide = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    return wide.get(zeros, "utf-8-sig")


def _plain(text: str) -> str:
    """In lower case with single spaces. A byte that was not decoded is most often a no-break space."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("\ufffd", " ").split())


def _flag(text: str) -> bool:
    if (word := _plain(text)) not in _FLAGS:
        raise ValueError("which is neither True nor False")
    return _FLAGS[word]


def _has_decimal_comma(text: str) -> bool:
    """A comma may group the thousands of a time or a throughput, so such a cell decides nothing."""
    return "," in text and not _is_grouped(_plain(text), ".")


def _is_grouped(digits: str, decimal: str) -> bool:
    return bool(re.fullmatch(rf"[1-9]\d{{0,2}}({_GROUPING[decimal]}\d{{3}})+([{decimal}]\d*)?", digits))


def _real(text: str, decimal: str) -> float:
    digits = _plain(text)
    if _is_grouped(digits, decimal):
        digits = re.sub(_GROUPING[decimal], "", digits)
    try:
        return float(digits.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise ValueError("which is not a number") from None


def _count(text: str, decimal: str) -> int:
    number = _real(text, decimal)
    if not math.isfinite(number) or number % 1 or abs(number) > 2**53:
        raise ValueError("which is not a whole number")
    return int(number)
