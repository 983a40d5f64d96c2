"""Choosing between models. Each method has one file, and one line here."""

from typing import TYPE_CHECKING

from hpcabc.declaring import Registry

if TYPE_CHECKING:
    from hpcabc.model_choice.classifier import Classifier

CLASSIFIERS: "Registry[type[Classifier]]" = Registry(
    __name__,
    [
        "rejection",
        "mnlogistic",
        "neuralnet",
    ],
)
