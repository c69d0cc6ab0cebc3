import numpy as np
import pytest
import torch
from scipy.special import expit

from bistable_dl import InputError
from bistable_dl.models.rms import RMSMLP
from tests.optim.problems import planted


def test_the_published_network_has_486_parameters():
    assert sum(p.numel() for p in RMSMLP(19).parameters()) == 486


@pytest.mark.parametrize(("hidden", "n_classes"), [((5, 3), 2), (7, 2), ((), 2), ((4,), 3)])
def test_the_output_is_the_rms_over_time_of_logistic_layers(hidden, n_classes):
    model, x, _ = planted(hidden=hidden, n_classes=n_classes)
    activity = x.numpy()
    for layer in model.layers:
        activity = expit(
            layer.weight.detach().numpy() @ activity + layer.bias.detach().numpy()[:, None]
        )
    expected = np.sqrt((activity**2).mean(2))
    assert model(x).shape == ((24,) if n_classes == 2 else (24, 3))
    np.testing.assert_allclose(model(x).detach().reshape(24, -1), expected, rtol=1e-5)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_targets_and_probabilities_name_the_same_class(n_classes):
    model, y = RMSMLP(3, n_classes=n_classes), torch.arange(8) % n_classes
    probabilities = model.probabilities(0.1 + 0.7 * model.targets(y))
    assert torch.equal(probabilities.argmax(1), y)
    torch.testing.assert_close(probabilities.sum(1), torch.ones(8))


def test_the_first_of_two_classes_has_target_one():
    assert RMSMLP(3).targets(torch.tensor([0, 1])).tolist() == [1, 0]


def test_a_saturated_output_has_a_finite_gradient():
    model, x, _ = planted()
    model.layers[-1].bias.data.fill_(-500)
    model(x).sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_wrong_sizes_are_named():
    with pytest.raises(InputError, match="hidden=0"):
        RMSMLP(3, (4, 0))
    with pytest.raises(InputError, match=r"3 channels.*\(2, 5, 3\)"):
        RMSMLP(3)(torch.zeros(2, 5, 3))
