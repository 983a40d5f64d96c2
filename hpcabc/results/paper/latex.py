"""Tables for LaTeX, in which users' names stay text."""

import re

from hpcabc.display import TextTable, plain

_HARMLESS = re.compile(r"[A-Za-z0-9 .,:;()+=/-]*")
_MINUS = re.compile(r"(?<![\w%-])-(?=\d)")
_ROWS_ON_A_PAGE, _LETTERS_ACROSS = 40, 60


def escape(text: str) -> str:
    if not _HARMLESS.fullmatch(text):
        from pylatexenc.latexencode import unicode_to_latex

        text = unicode_to_latex(plain(text), unknown_char_warning=False)
    return text.replace("--", "-{}-").replace("|", r"\textbar{}")


def _line(cells: list[str]) -> str:
    # The braces keep a first cell that begins with [ or * from joining the line break before it.
    name, *others = map(escape, cells)
    return " & ".join([f"{{{name}}}", *(_MINUS.sub("$-$", cell) for cell in others)]) + r" \\"


def tabular(table: TextTable) -> str:
    """It needs no package, unless it is too long for a page."""
    kind = "longtable" if len(table) > _ROWS_ON_A_PAGE else "tabular"
    start = [r"% Needs \usepackage{longtable}"] * (kind == "longtable")
    letters = sum(max(map(len, column)) for column in zip(*table, strict=True))
    start.append(r"\begingroup" + r"\scriptsize\setlength{\tabcolsep}{3pt}" * (letters > _LETTERS_ACROSS))
    start.append(rf"\begin{{{kind}}}{{l{'r' * (len(table[0]) - 1)}}}")
    lines = [r"\hline", _line(table[0]), r"\hline", *map(_line, table[1:]), r"\hline"]
    return "\n".join([*start, *lines, rf"\end{{{kind}}}", r"\endgroup", ""])
