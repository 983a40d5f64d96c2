"""The readers of users' tables: one file and one line here for each."""

from typing import TYPE_CHECKING

from hpcabc.declaring import Registry

if TYPE_CHECKING:
    from hpcabc.formats.sheet import Reader

READERS: "Registry[Reader]" = Registry(
    __name__,
    [
        "text",
        "abctoolbox",
        "msabc",
        "diyabc",
        "fastsimcoal",
        "r",
        "excel",
        "parquet",
        "numpy",
    ],
)
