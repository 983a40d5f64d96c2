"""Tables for LaTeX, in which users' names stay text."""

import re
import unicodedata

from hpcabc.display import TextTable, plain

_HARMLESS = re.compile(r"[A-Za-z0-9 .,:;()+=/-]*")
_MINUS = re.compile(r"(?<![\w%-])-(?=\d)")
_LETTER = re.compile(".[\u0300-\u036f]*")  # with its accents
_ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327")
_BUILT_IN = set("ßæÆœŒøØłŁµ°±×–—−≤≥²³’αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ")
_ROWS_ON_A_PAGE, _LETTERS_ACROSS = 40, 60


def _is_built_in(letter: str) -> bool:
    """Whether LaTeX can set it with no package."""
    base, *accents = list(unicodedata.normalize("NFD", letter))
    return letter in _BUILT_IN or (
        base.isascii() and len(letter) == 1 and len(accents) <= 1 and set(accents) <= _ACCENTS
    )


def escape(text: str) -> str:
    """Letters that need a package stay as they are."""
    if not _HARMLESS.fullmatch(text):
        from pylatexenc.latexencode import unicode_to_latex

        text = "".join(
            unicode_to_latex(letter, unknown_char_warning=False) if _is_built_in(letter) else letter
            for letter in _LETTER.findall(unicodedata.normalize("NFC", plain(text)))
        )
    return text.replace("--", "-{}-").replace("|", r"\textbar{}")


def _line(cells: list[str]) -> str:
    # The braces keep a first cell that begins with [ or * from joining the line break before it.
    name, *others = map(escape, cells)
    return " & ".join([f"{{{name}}}", *(_MINUS.sub("$-$", cell) for cell in others)]) + r" \\"


def tabular(table: TextTable) -> str:
    kind = "longtable" if len(table) > _ROWS_ON_A_PAGE else "tabular"
    letters = sum(max(map(len, column)) for column in zip(*table, strict=True))
    start = [r"\begingroup" + r"\scriptsize\setlength{\tabcolsep}{3pt}" * (letters > _LETTERS_ACROSS)]
    start.append(rf"\begin{{{kind}}}{{l{'r' * (len(table[0]) - 1)}}}")
    lines = [r"\hline", _line(table[0]), r"\hline", *map(_line, table[1:]), r"\hline"]
    return "\n".join([*start, *lines, rf"\end{{{kind}}}", r"\endgroup", ""])


def tables_file(tables: list[TextTable]) -> str:
    """Its first line says what it needs, if anything."""
    text = "\n".join(map(tabular, tables))
    needs = [r"\usepackage{longtable}"] * any(len(table) > _ROWS_ON_A_PAGE for table in tables)
    needs += [r"XeLaTeX or LuaLaTeX, with \usepackage{fontspec} and a font that has its letters"] * (
        not text.isascii()
    )
    return f"% Needs {', and '.join(needs)}\n" * bool(needs) + text
