"""Numbers as programs and spreadsheets spell them."""

import math
import re

MISSING = ("", "NA", "N/A", "#N/A", "NaN", "-NaN", "nan", "-nan", "+nan", "-nan(ind)", "NULL", "null", "None")
_MISSING = {spelling.lower() for spelling in MISSING}
_NUMBER = re.compile(r"[-+]?((\d++\.?\d*+|\.\d++)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_SPACED = re.compile(r"[-+−]?[1-9]\d{0,2}([ '’\u00a0\u2009\u202f]\d{3})+([.,]\d+)?", re.ASCII)
# By whether the decimal mark is a comma.
GROUPED = {
    False: re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", re.ASCII),
    True: re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?", re.ASCII),
}
AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


def _without_thousands(text: str, decimal_comma: bool, grouped: bool) -> str:
    if _SPACED.fullmatch(text):
        return re.sub(r"[^-+−\d.,]", "", text)
    if GROUPED[decimal_comma].fullmatch(text) and (grouped or not AMBIGUOUS.fullmatch(text)):
        return text.replace("." if decimal_comma else ",", "")
    return text


def parse_number(text: str, *, decimal_comma: bool = False, grouped: bool = False) -> float | None:
    """The value, NaN for a missing one, or None if the text is no number.

    `grouped` says that the mark in "1,234", or with a decimal comma in "1.234", separates thousands.
    """
    text = text.strip().lower()
    if not decimal_comma and _NUMBER.fullmatch(text):
        return float(text)
    if text in _MISSING:
        return math.nan
    text = _without_thousands(text, decimal_comma, grouped)
    if decimal_comma:
        if "." in text:
            return None
        text = text.replace(",", ".")
    text = text.replace("d", "e").replace("−", "-")  # Fortran's exponent; the typographic minus
    return float(text) if _NUMBER.fullmatch(text) else None
