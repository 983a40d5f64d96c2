"""Numbers as programs and spreadsheets spell them."""

import math
import re

MISSING = ("", "NA", "N/A", "#N/A", "NaN", "-NaN", "nan", "-nan", "+nan", "-nan(ind)", "NULL", "null", "None")
_MISSING = {spelling.lower() for spelling in MISSING}
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)


def parse_number(text: str, *, decimal_comma: bool = False) -> float | None:
    """The value, NaN for a missing one, or None if the text is no number."""
    text = text.strip().lower()
    if text in _MISSING:
        return math.nan
    if decimal_comma:
        if "." in text:
            return None
        text = text.replace(",", ".")
    text = text.replace("d", "e").replace("−", "-")  # Fortran's exponent; the typographic minus
    return float(text) if _NUMBER.fullmatch(text) else None
