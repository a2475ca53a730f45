import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist, squareform

from lightning_mirror.data.design import make_design
from lightning_mirror.mirrors import kernel
from lightning_mirror.mirrors.layout import Layout
from lightning_mirror.mirrors.paper import PaperMirror


def rbf(points, width):
    return np.exp(-squareform(pdist(points, "sqeuclidean")) / (2 * width**2))


def dense_objective(x, noise, w):
    """The paper's formula, with median bandwidths frozen from the unmirrored blocks."""
    n, width = len(x), np.median(pdist(x))
    H = np.eye(n) - 1 / n
    u, v = (H @ rbf(x + sign * noise, width) @ H for sign in (1, -1))
    return (u * v * rbf(w, np.median(pdist(w)))).sum() / n**2


def refine(real, noise, m, **place):
    layout = Layout({j: np.array([j]) for j in range(len(real) // m)}, m)
    real, noise = torch.as_tensor(real), torch.as_tensor(noise)
    rng = np.random.default_rng(0)
    return kernel.optimise_perturbations(real, 0 * real, noise, layout, rng, **place)


def test_batched_objective_equals_the_dense_formula(rng):
    x, noise, w = rng.standard_normal((3, 4, 60, 3))
    expected = [dense_objective(*parts) for parts in zip(x, noise, w, strict=True)]
    x_width, w_width = (np.array([np.median(pdist(a)) for a in b])[:, None, None] for b in (x, w))
    scaled = ((x + noise) / x_width, (x - noise) / x_width, w / w_width)
    grams = [kernel.gaussian_gram(torch.as_tensor(points)) for points in scaled]
    np.testing.assert_allclose(kernel.kernel_objective(*grams), expected, rtol=1e-10)


def test_linear_kernels_reduce_to_block_orthogonality(rng):
    u, v = torch.as_tensor(rng.standard_normal((2, 50, 3)) + 1)
    cross = (u - u.mean(0)).T @ (v - v.mean(0)) / 50
    value = kernel.kernel_objective(u @ u.T, v @ v.T, torch.ones(50, 50))
    assert value == pytest.approx(cross.square().sum())


def test_module_on_blocks_estimates_the_dense_formula(rng):
    x, z, w = rng.standard_normal((3, 1200, 2))
    matrix = np.array([[0.4, 0.1], [0.0, 0.3]])
    rows = np.concatenate([rng.permutation(1200) for _ in range(10)]).reshape(1, -1, 16)
    real, noise = (torch.as_tensor(a[rows] / np.median(pdist(x))) for a in (x, z))
    w_gram = kernel.gaussian_gram(torch.as_tensor(w[rows] / np.median(pdist(w))))
    module = kernel.KernelObjective(real, 0 * real, noise, w_gram)
    estimate = module(torch.as_tensor(matrix)[None], torch.tensor([0]), slice(None)).mean()
    assert estimate == pytest.approx(dense_objective(x, z @ matrix, w), rel=0.1)


def test_optimiser_repairs_a_bad_start_and_reports_its_curve(rng):
    real, noise = rng.standard_normal((2, 12, 1500))
    refined = refine(real, 0.4 * noise, m=2)
    x, z, w = real[:2, :500].T, 0.4 * noise[:2, :500].T, real[2:, :500].T
    start, end = (dense_objective(x, z @ g, w) for g in (np.eye(2), refined.matrices[0].numpy()))
    assert end < 0.2 * start
    values = [value for _, value in kernel.convergence_curve(refined.curves)]
    assert values == sorted(values, reverse=True)
    assert values[-1] < 0.2 * values[0]


def test_a_good_start_is_kept_and_shards_agree(rng):
    real, noise = rng.standard_normal((2, 20, 1500))
    noise[:4] *= 0.4
    whole = refine(real, noise, m=2).matrices
    assert sum(torch.equal(whole[j], torch.eye(2).double()) for j in range(2, 10)) >= 7
    shards = [refine(real, noise, m=2, rank=rank, world_size=2).matrices for rank in (0, 1)]
    assert [sorted(shard) for shard in shards] == [[0, 2, 4, 6, 8], [1, 3, 5, 7, 9]]
    for j, matrix in (shards[0] | shards[1]).items():
        torch.testing.assert_close(matrix, whole[j], atol=1e-5, rtol=0)


def test_one_step_is_the_scalar_neural_gaussian_mirror(rng):
    """N = c z for a unit z orthogonal to X, with c at the minimum of the scalar objective."""
    design = make_design(rng.standard_normal((700, 6)))
    draw = PaperMirror(design).draw(0, kernel.optimise_perturbations)
    X, noise = design.standardised()[:, 0], draw.noises[0][0].double().numpy()
    c = np.linalg.norm(noise)
    z = noise[:, None] / c
    np.testing.assert_allclose(X.T @ z, 0, atol=1e-4)

    def objective(scale):
        return dense_objective(X[:, :1], scale * z, X[:, 1:])

    best = minimize_scalar(objective, bounds=(0, 3 * c), options={"xatol": 0.2})
    assert c == pytest.approx(best.x, rel=0.1)
    assert objective(0) - objective(c) >= 0.95 * (objective(0) - best.fun)
