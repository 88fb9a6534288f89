"""The cells of a CSV or TSV file."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from pyro_causal.errors import CausalError
from pyro_causal.tables import limits
from pyro_causal.tables.decoding import Decoded
from pyro_causal.tables.headers import ROWS_SEARCHED, Header, Names
from pyro_causal.tables.sheet import Sheet, sheet_below

_SEPARATORS = ",;\t|"
# In a file of one column, a comma belongs to the cell.
_NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n?|\n)', re.IGNORECASE)
_SAMPLE_CHARACTERS = 1_000_000


def read_delimited(decoded: Decoded, names: Names, place: str) -> Sheet:
    text, separators = decoded.text.rstrip("\x1a"), _SEPARATORS
    # Excel does not show this line, so it has no row number.
    if declared := _DECLARATION.match(text):
        text, separators = text[declared.end() :], declared[1]
    limits.require_within(place, max(map(text.count, "\r\n")), limits.MOST_ROWS, "rows")
    headers = {each: _header(text, each, names, place) for each in separators}
    separator = max(headers, key=lambda each: (headers[each].known, headers[each].width))
    header = headers[separator]
    if len(header.headings) == 1 and not declared:
        separator = _NO_SEPARATOR
    limits.require_within(place, text.count(separator), limits.MOST_CELLS, "cells")
    try:
        sheet = sheet_below(header, _rows(text, separator, place), names, place)
    except CausalError:
        # Spaces after a closing quote are harmless, but the strict parser stops at them.
        unpadded = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|\Z)', '"', text)
        if unpadded == text:
            raise
        sheet = sheet_below(header, _rows(unpadded, separator, place), names, place)
    return replace(sheet, decimal="," if separator == ";" else ".", decoded=decoded)


def _header(text: str, separator: str, names: Names, place: str) -> Header:
    sample = io.StringIO(text[:_SAMPLE_CHARACTERS], newline="")
    reader, rows = csv.reader(sample, delimiter=separator, skipinitialspace=True), []
    # A fault is reported with its row when the whole file is read.
    with suppress(csv.Error):
        for row in islice(reader, ROWS_SEARCHED):
            limits.require_shape(place, 1, len(row))
            rows.append(row)
    return names.find_header(rows)


def _rows(text: str, separator: str, place: str) -> Iterator[list[str]]:
    lines, number = io.StringIO(text, newline=""), 1
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
            yield row
            number += 1
    except csv.Error as error:
        raise CausalError(
            f"{place}, row {number}: a cell is too long, or a quote is not closed where its cell "
            f'ends ({error}). Close the quote, and write a quote inside a cell as "".'
        ) from None
