"""The methods of parameter inference: one file and one line here for each."""

from typing import TYPE_CHECKING

from hpcabc.declaring import Registry

if TYPE_CHECKING:
    from hpcabc.methods.method import Method

METHODS: "Registry[type[Method]]" = Registry(
    __name__,
    [
        "rejection",
        "loclinear",
        "ridge",
        "nch",
        "anch",
        "flow",
        "likelihood",
        "auto",
    ],
)
