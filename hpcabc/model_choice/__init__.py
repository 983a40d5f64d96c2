"""The methods of model choice: one file and one line here for each."""

from typing import TYPE_CHECKING

from hpcabc.declaring import Registry

if TYPE_CHECKING:
    from hpcabc.methods.method import Classifier

CLASSIFIERS: "Registry[type[Classifier]]" = Registry(
    __name__,
    [
        "rejection",
        "mnlogistic",
        "neuralnet",
    ],
)
