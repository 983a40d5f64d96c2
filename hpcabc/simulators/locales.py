"""One locale for every program that simulates, since sorting, text and decimal marks all follow it."""

import functools
import locale
from contextlib import suppress

from hpcabc.cluster.launch import environment_without_mpi


@functools.cache
def utf8_locale() -> str:
    """Systems have different names for it, and the rare one has none."""
    before = locale.setlocale(locale.LC_CTYPE)
    try:
        for name in ("C.UTF-8", "en_US.UTF-8", "UTF-8"):
            with suppress(locale.Error):
                return locale.setlocale(locale.LC_CTYPE, name)
        return "C"
    finally:
        locale.setlocale(locale.LC_CTYPE, before)


def program_environment() -> dict[str, str]:
    """The C locale, with text in UTF-8."""
    kept = {name: value for name, value in environment_without_mpi().items() if not name.startswith("LC_")}
    return kept | {"LANG": "C", "LC_CTYPE": utf8_locale()}
