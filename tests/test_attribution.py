import copy
import itertools

import numpy as np
import pytest
import torch
from captum.attr import ShapleyValues
from torch import nn

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.attribution import shap_derivatives
from lightning_mirror.attribution.smoothing import local_slopes, shapley_values, smoothed_shap_sums
from lightning_mirror.attribution.task import Task, explainable

from .helpers import (
    N_TRUE,
    assert_selects_the_drivers,
    easy_data,
    easy_problem,
    fitted,
)

pytestmark = pytest.mark.usefixtures("rough_impacts")


def bent(x):
    a, b, c = x[:, -1].unbind(1)
    return torch.tanh(a * b) + a * c**2 + torch.sin(b * c + x[:, 0, 0])


def dependent_rows(rng, n):
    return torch.as_tensor(
        rng.standard_normal((n, 1, 1)) + 0.5 * rng.standard_normal((n, 2, 3)) + 0.5
    )


def task_for(function, inputs, **options):
    def block(rows):
        return inputs[rows], lambda x: function(x)[:, None]

    return Task(block, len(inputs), torch.arange(inputs.shape[2]), **options)


def test_a_linear_models_derivative_is_its_coefficients(rng):
    weights, inputs = (torch.as_tensor(rng.standard_normal(s)) for s in ((4, 7), (300, 4, 7)))
    derivative = shap_derivatives(lambda x: (x * weights).sum((1, 2)) + 3, inputs)
    torch.testing.assert_close(derivative, weights, atol=1e-12, rtol=0)
    layer = nn.Linear(7, 1)
    torch.testing.assert_close(shap_derivatives(layer, inputs[:, 0].numpy()), layer.weight.detach())


def test_autograd_estimator_agrees_with_enumerating_the_definition(rng):
    inputs = dependent_rows(rng, 200)
    first, second = (~torch.eye(200, dtype=torch.bool)).nonzero().T
    x, background = inputs[first].requires_grad_(), inputs[second]
    exact = torch.zeros(2, 3, dtype=torch.float64)
    for order in itertools.permutations(range(3)):
        for place, player in enumerate(order):
            before, after = (
                torch.isin(torch.arange(3), torch.tensor(order[:k], dtype=torch.long))
                for k in (place, place + 1)
            )
            gain = bent(torch.where(after, x, background)) - bent(
                torch.where(before, x, background)
            )
            exact[:, player] += torch.autograd.grad(gain.mean(), x)[0].sum(0)[:, player] / 6
    torch.testing.assert_close(
        shap_derivatives(bent, inputs, n_draws=400), exact, atol=0.02, rtol=0
    )
    plain = torch.autograd.grad(bent(x).mean(), x)[0].sum(0)
    assert (plain - exact).abs().max() > 0.1


def test_sampled_values_agree_with_captums_exact_ones(rng):
    inputs = dependent_rows(rng, 2)
    task = task_for(bent, inputs, n_draws=300)
    block, function, generator = next(blocks := task.blocks())
    sampled = shapley_values(function, block, task, generator)[:, 0]
    blocks.close()
    mask = torch.arange(3).view(1, 1, 3)
    exact = ShapleyValues(bent).attribute(block, block.flip(0), feature_mask=mask)[:, 0]
    torch.testing.assert_close(sampled, exact.double(), atol=0.1 * float(exact.abs().max()), rtol=0)


def test_smoother_is_exact_on_quadratics_and_copes_with_ties(rng):
    x = torch.as_tensor(rng.standard_normal((1, 400)))
    torch.testing.assert_close(local_slopes(x, 3 * x[0] ** 2 - x[0]), 6 * x - 1, atol=1e-5, rtol=0)
    flags = (x > 1).double()
    torch.testing.assert_close(local_slopes(flags, 2 * flags[0]), 2 + 0 * x, atol=1e-5, rtol=0)


def test_smoothed_estimator_needs_no_gradient(rng):
    inputs, weights = torch.as_tensor(rng.standard_normal((1000, 1, 3))), torch.tensor([2.0, 0, -1])
    sums = smoothed_shap_sums(task_for(lambda x: x.detach()[:, 0] @ weights.double(), inputs))
    torch.testing.assert_close(sums.mean[0, 0].float(), weights, atol=0.15, rtol=0)


def test_modes_and_backends_are_set_and_restored():
    model = nn.Sequential(nn.Dropout(), nn.BatchNorm1d(3).eval(), nn.GRU(3, 3))
    with torch.inference_mode(), explainable(model):
        assert not model[0].training
        assert not torch.backends.cudnn.enabled
        assert not torch.backends.mha.get_fastpath_enabled()
        assert torch.is_grad_enabled()
    assert (model[0].training, model[1].training, torch.backends.cudnn.enabled) == (
        True,
        False,
        True,
    )


@pytest.mark.parametrize("attribution", ["shap", "gradient", "smoothed_shap", "InputXGradient"])
@pytest.mark.parametrize("gate", [True, False])
def test_exchanging_a_feature_and_its_decoy_negates_its_statistic_alone(gate, attribution):
    data, feature = easy_data(gate=gate, n_decoys=1), 2
    model = SequenceModel(data.n_inputs, shortcuts=False)
    selector, _ = fitted(data, model, {"max_epochs": 2}, attribution=attribution, n_draws=2)
    before = selector.selection.statistics

    copies = data.mirroring.run.rows["train"]._cache.mT
    copies[..., feature] = copies[..., feature].flip(1)
    if gate:
        weights = data.mirroring.run.mixer.current.weights
        weights[:, feature] = weights[:, feature].flip(0)
    else:
        model = copy.deepcopy(model)
        model.backbone.layers.weight_ih_l0.data[:, data.n_features + feature] *= -1
    expected = before * np.where(np.arange(12) == feature, -1, 1)
    assert before[feature] > 0
    np.testing.assert_allclose(
        selector.select(model, data).statistics, expected, rtol=2e-3, atol=1e-6
    )


@pytest.mark.parametrize("feature", [0, 1, 7], ids=["a driver", "a tied driver", "a tied null"])
def test_an_exchange_before_the_scan_exchanges_the_trained_weights(feature):
    X, y = easy_problem(n=300, p=8)
    X[:, :, [1, 7]] = X[:, :, [1, 7]] > 1
    outcomes = []
    for order in ([0, 1, 2, 3], [2, 1, 0, 3]):
        data = MirrorDataModule(X, y, n_decoys=3, sparsity=0.01, val_fraction=0)
        data.mirrored([0])
        copies = data.mirroring.run.rows["train"]._cache.mT
        copies[..., feature] = copies[:, order, :, feature]
        selection = fitted(data, trainer_options={"max_epochs": 1}, n_draws=1)[0].selection
        outcomes.append((data.gate_weights, np.abs(selection.statistics)))
    expected = outcomes[0][0].clone()
    expected[:, feature] = expected[order, feature]
    torch.testing.assert_close(outcomes[1][0], expected, atol=1e-3, rtol=0)
    np.testing.assert_allclose(outcomes[1][1], outcomes[0][1], atol=1e-3)


@pytest.fixture(scope="module")
def trained():
    data = easy_data()
    return fitted(data)[1], data


@pytest.mark.parametrize(
    "attribution",
    [
        "gradient",
        "smoothed_shap",
        "IntegratedGradients",
        "Saliency",
        "GradientShap",
        "DeepLift",
        "Occlusion",
        "FeatureAblation",
        "FeaturePermutation",
    ],
)
def test_every_kind_of_attribution_finds_the_drivers(trained, attribution):
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    selection = MirrorSelector(0.2, attribution=attribution, n_draws=3).select(*trained)
    assert_selects_the_drivers(selection)
    assert selection.impact[:N_TRUE].min() > 0.3 * selection.impact.max()
    assert torch.equal(state, torch.get_rng_state())
    np.testing.assert_array_equal(numpy_state, np.random.get_state()[1])


def test_captum_classes_are_checked_at_once():
    from captum.attr import LayerConductance, Saliency

    MirrorSelector(attribution=Saliency)
    with pytest.raises(ValueError, match="needs layer"):
        MirrorSelector(attribution=LayerConductance)
    with pytest.raises(ValueError, match="'shap'"):
        MirrorSelector(attribution="shapp")
