import pytest
import torch
from torch.nn.utils import parameters_to_vector

from hpcabc.densities.flow_gradient import FlatFlow
from hpcabc.densities.flow_network import BOUND, FlowNetwork


@pytest.mark.parametrize("parameters", [1, 2, 5])
def test_the_hand_written_flow_is_zukos(parameters):
    torch.manual_seed(1)
    network = FlowNetwork(parameters, 4).double()
    for weights in network.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    values, inputs = 3 * torch.randn(1500, parameters).double(), torch.randn(1500, 4).double()
    latent, log_determinant = network(values, inputs)
    assert 0.01 < (latent.abs() > BOUND).double().mean() < 0.5  # rows both within and beyond the splines
    (latent.square().sum(dim=1) / 2 - log_determinant).mean().backward()

    flat = FlatFlow(network)
    torch.testing.assert_close(flat(values, inputs), (latent, log_determinant))
    expected = parameters_to_vector(weights.grad for weights in network.parameters())
    torch.testing.assert_close(flat.gradient(values, inputs), expected)
