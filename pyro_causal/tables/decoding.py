"""From a file's bytes to its text, for tables and for every other file that users write."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass

from pyro_causal.errors import CausalError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("mac_roman", "cp850"),
)
_SAMPLE_BYTES = 65_536
_ALPHABETS = ("äöüßé", "àâçéèêëîïôùûüœ", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäöé", "æøåé")
# Signs that stand where another code page would not have a letter.
_SIGNS = re.compile(
    r"[\xa0€°±µ§©®·\xd7÷«»\u2013\u2014\u2018\u2019“”„…•‰™]"
    r"|(?<![^\W\d])[£¥¿¡¼½¾](?![^\W\d]*[^\0-\x7f])|(?<=m)[²³]|(?<=\d)[ºª²³]"
)
_FOREIGN_RUN = re.compile(r"[^\0-\x7f]{3}|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])")


@dataclass(frozen=True)
class Decoded:
    """A file's text. `code_pages` are those that it may be in, the one used being first."""

    text: str
    code_pages: tuple[str, ...] = ()

    def is_certain(self, piece: str) -> bool:
        """Whether this piece of the text reads as its author meant it."""
        if not self.code_pages or piece.isascii():
            return True
        used, *others = self.code_pages
        if used == _WESTERN and _looks_western(piece):
            return True
        raw = piece.encode(used, "surrogateescape")
        return all(raw.decode(page, "replace") == piece for page in (used, *others))


def decode(
    content: bytes, place: str, names: Iterable[str] = (), encoding: str | None = None
) -> Decoded:
    """Decode by `encoding`, else a byte-order mark, UTF-16, UTF-8, or the code page of `names`."""
    declared = encoding or _unicode_form(content)
    try:
        decoded = Decoded(content.decode(declared or "utf-8").lstrip("\ufeff"))
    except LookupError:
        raise CausalError(f"Unknown encoding {encoding!r}. Name one such as 'cp1252'.") from None
    except UnicodeError as error:
        if declared:
            raise CausalError(
                f"{place} is damaged, or is not {declared} text ({error}). Save it again as UTF-8."
            ) from None
        pages = _code_pages(content[:_SAMPLE_BYTES], names)
        decoded = Decoded(content.decode(pages[0], "surrogateescape"), pages)
    if "\0" in decoded.text:
        raise CausalError(f"{place} is not text, or is damaged. Save it again as UTF-8 text.")
    return decoded


def unknown_code_page(place: str, piece: str) -> CausalError:
    return CausalError(
        f"{place}: the file is not UTF-8, and its code page cannot be told from {piece[:60]!r}. "
        "Save it again as UTF-8."
    )


def _unicode_form(content: bytes) -> str | None:
    for mark, form in _MARKS.items():
        if content.startswith(mark):
            return form
    # Digits, separators and line ends leave a zero in one half of each UTF-16 unit.
    sample = content[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_pages(sample: bytes, names: Iterable[str]) -> tuple[str, ...]:
    """The code pages in which most of the names appear."""
    telling = [name.casefold() for name in names if not name.isascii()]
    texts = {page: sample.decode(page, "replace").casefold() for page in _CODE_PAGES}
    found = {page: sum(name in text for name in telling) for page, text in texts.items()}
    return tuple(page for page, count in found.items() if count == max(found.values()))


def _looks_western(piece: str) -> bool:
    """Whether each word is Latin with the accents of one Western European language."""
    for word in _SIGNS.sub(" ", piece).lower().split():
        accented = {letter for letter in word if not letter.isascii()}
        if _FOREIGN_RUN.search(word) or not any(map(accented.issubset, _ALPHABETS)):
            return False
    return True
