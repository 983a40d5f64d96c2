"""The options of the networks. Unlike the rest of this package, it imports no torch."""

from dataclasses import dataclass
from typing import Annotated, Literal

from hpcabc.declaring import Count, Finite, Rule, option


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    networks: Annotated[int, Rule(ge=2, le=1000)] = option(
        10, "N", "The number of networks in an ensemble of nch, anch or neuralnet."
    )
    hidden_units: Annotated[int, Rule(ge=1, le=1024)] = option(
        16, "N", "The number of hidden units in each of those networks."
    )
    activation: Literal["tanh", "logistic"] = option("tanh", "NAME", "The hidden units' function.")
    weight_decay: Annotated[Finite, Rule(ge=0)] = option(
        0.01, "LAMBDA", "The penalty on the networks' weights."
    )
    linear_term: bool = option(True, "", "Connect the networks' inputs straight to their outputs too.")
    iterations: Count = option(300, "N", "The most training steps for an ensemble.")
    device: str = option("cpu", "NAME", "The torch device, such as cuda. Only cpu is tested.")
