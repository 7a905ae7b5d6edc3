"""Numbers as people write them: either decimal mark, grouped digits, percentages, fractions and currencies."""

from __future__ import annotations

import functools
import re
import unicodedata

MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "+inf", "infinity"}
SIGNS = str.maketrans({"−": "-", "–": "-", "⁄": "/", "’": "'"})
CURRENCIES = "$€£¥"


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+"
    return re.compile(rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


PATTERNS = {".": _pattern(".", ",' "), ",": _pattern(",", ".' ")}
PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)  # as programs write them
FRACTION = re.compile(r"(?:(\d{1,99}) )?(\d{1,99}) ?/ ?(\d{1,99})", re.ASCII)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


@functools.lru_cache(maxsize=2**16)
def parse(text: str, mark: str) -> float | None:
    """The number that `text` spells with this decimal mark, or None."""
    if mark == "." and PLAIN.fullmatch(text):
        return float(text)
    if not text.isascii():
        # A space keeps the whole part of 1½ apart from its fraction.
        text = unicodedata.normalize("NFKC", re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞])|(?=[²³¹])", " ", text)).translate(SIGNS)
    text = text.removeprefix("'").strip()
    sign, unit = 1.0, 1.0
    if text.startswith("(") and text.endswith(")"):
        sign, text = -1.0, text[1:-1]
    if text.endswith("%"):
        unit, text = 100.0, text[:-1]
    text = text.strip(CURRENCIES + " ")
    if text[:1] in ("+", "-") and sign > 0:
        sign, text = -1.0 if text[0] == "-" else 1.0, text[1:].strip(CURRENCIES + " ")
    if PATTERNS[mark].fullmatch(text):
        return sign * float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")) / unit
    if (fraction := FRACTION.fullmatch(text)) and int(fraction[3]):
        return sign * (int(fraction[1] or 0) + int(fraction[2]) / int(fraction[3])) / unit
    return None


def is_number(text: str) -> bool:
    return parse(text, ".") is not None or parse(text, ",") is not None
