from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import rwjax as rw
from rwjax.ensemble.streams import Stream
from rwjax.points import Birth, Change, Death, Exponential, Gaussian, Interaction, Move, Tabulated, TopHat
from rwjax.space.boxes.directions import any_direction, biased_direction
from tests.points.cases import assert_follows_a_plain_loop, assert_within, box, logistic, separations

KERNELS = [Gaussian(0.3), Exponential(0.3), TopHat(0.3), Tabulated(lambda r: np.sin(10 * r) ** 2, 0.3)]
DRAWS = np.random.default_rng(0).random((3, 20_000))


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_a_kernel_is_a_density_and_its_jumps_follow_it(kernel, ndim):
    r = np.linspace(0, kernel.reach * (1 - 1e-12), 40_001)
    shell = 2 * np.pi ** (ndim / 2) / special.gamma(ndim / 2) * r ** (ndim - 1)
    within = integrate.cumulative_trapezoid(kernel.density(r, ndim) * shell, r, initial=0)
    assert within[-1] == pytest.approx(1, abs=1e-6)
    with jax.enable_x64(True):
        lengths = kernel.scale * np.asarray(jax.jit(lambda draws: kernel.length(draws, ndim))(DRAWS))
    assert stats.kstest(lengths, lambda x: np.interp(x, r, within)).pvalue > 1e-4
    assert np.all(
        kernel.log_ceiling(r / kernel.scale)
        >= np.maximum.accumulate(kernel.log_shape((r[::-1] / kernel.scale) ** 2))[::-1] - 1e-12
    )


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_directions_follow_von_mises_and_fisher(ndim):
    keys = np.random.default_rng(1).integers(2**32, size=(DRAWS.shape[1], 2), dtype=np.uint32)
    steer = jax.jit(
        jax.vmap(
            lambda bias, draws, key: biased_direction(tuple(bias), draws, partial(Stream(key).uniforms, 0)),
            (None, 1, 0),
        )
    )
    for size, mean in ((0.0, [1, 0, 0]), (0.7, [-2, 1, 2]), (4.0, [2, -1, -2])):
        mean = np.array(mean[:ndim]) / np.linalg.norm(mean[:ndim])
        with jax.enable_x64(True):
            samples = [np.array(steer(size * mean, DRAWS, keys))]
            samples += [] if size else [np.array(jax.jit(lambda draws: any_direction(draws, ndim))(DRAWS))]
        along = special.iv(ndim / 2, size) / special.iv(ndim / 2 - 1, size) if size else 0.0
        across = along / size if size else 1 / ndim
        second = across * np.eye(ndim) + (1 - ndim * across) * np.outer(mean, mean)
        for e in samples:
            np.testing.assert_allclose((e**2).sum(axis=0), 1, atol=1e-10)
            for values, expected in ((e, along * mean), (e[:, None] * e[None], second)):
                assert_within(values.mean(axis=-1), expected, stats.sem(values, axis=-1) + 1e-9)


def test_parameters_have_the_names_of_the_scenario_keys():
    names = [
        "birth.rate",
        "birth.dispersal.scale",
        "death.rate",
        "death.competition.strength",
        "death.competition.scale",
    ]
    model = logistic(0.1, 0.2)
    assert rw.parameters(model) == dict(zip(names, [0.4, 0.1, 0.2, 0.001, 0.2], strict=True))
    assert list(rw.parameters(model.pair())) == list(rw.parameters(model.mean_field())) == names


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(0), "Gaussian.scale must be finite and above 0"),
        (lambda: Tabulated([1, -1], 1), "at least 0"),
        (lambda: Tabulated(lambda r: 1.0, 1), "two or more numbers"),
        (lambda: Interaction(1, 0.1), "must be a kernel"),
        (lambda: rw.PointModel((1, 1)), "is a Domain"),
        (lambda: rw.PointModel(box(boundary="absorbing")), "no absorbing sides"),
        (lambda: rw.PointModel(box(), species=["a", "a"]), "distinct names"),
        (lambda: rw.PointModel(box(), birth=Birth(1, 0.1)), "Birth.dispersal must be a kernel"),
        (lambda: rw.PointModel(box(), birth=Death(1)), "rw.points.Birth"),
        (lambda: rw.PointModel(box(), death={"oak": Death(1)}), "Unknown species in death 'oak'"),
        (lambda: rw.PointModel(box(), death=Death(competition=0.1)), "must be an Interaction"),
        (lambda: rw.PointModel(box(), move=Move(1, TopHat(1), bias=Interaction(1, TopHat(1)))), "no gradient"),
        (lambda: rw.PointModel(box(), changes=[Change("agent", "agent")]), "to itself"),
        (lambda: rw.PointModel(box(), species=["a", "b"], changes=[Change("a", "b")] * 2), "twice"),
        (lambda: logistic(0.1, 0.1).pair("kirkwod"), "Did you mean 'kirkwood'"),
        (lambda: logistic(0.1, 0.1).pair(weights=(1, 1)), "three numbers"),
        (lambda: logistic(0.1, 0.1, box(boundary="reflecting")).pair(), "periodic"),
        (lambda: rw.solve(logistic(0.1, 0.1, box(3)).pair(), rw.Block(x=(0, 0.5)), [1]), "Uniform start"),
        (lambda: rw.simulate(logistic(0.1, 0.1), rw.Uniform(density=1e13), [1]), "Lower its density"),
        (lambda: rw.simulate(logistic(0.1, 0.1), rw.Uniform(), [1], observe=rw.observe.PairCorrelation(0.6)), "half"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(rw.InputError, match=message):
        make()


SLOPING = [Gaussian(0.3), Exponential(0.3), Tabulated([0.2, 1.0, 0.9, 0.0], 0.9)]


@pytest.mark.parametrize("kernel", SLOPING, ids=lambda kernel: type(kernel).__name__)
def test_a_kernels_slope_is_that_of_its_shape(kernel):
    s, h = np.arange(0.0005, 3, 0.001), 1e-6
    slope = (np.exp(kernel.log_shape((s + h) ** 2)) - np.exp(kernel.log_shape((s - h) ** 2))) / (2 * h)
    np.testing.assert_allclose(kernel.slope(s), slope, atol=1e-7)
    assert kernel.steepest / 2 < np.abs(slope).max() < kernel.steepest + 1e-7
    with jax.enable_x64(True):
        at_zero, *others = np.asarray(jax.jit(type(kernel).slope_per_distance)(kernel, np.append(0, s**2)))
    np.testing.assert_allclose(others * s, slope, atol=1e-7)
    assert np.isfinite(at_zero)


@pytest.mark.slow
def test_agents_feel_the_gradient_of_a_crowd_with_any_kernel():
    # Two of the agents share a place, and two are neighbours across a side.
    points, h = np.array([[0.1, 2], [3.8, 2.25], [0.5, 1.7], [0.5, 1.7], [2, 2]]), 1e-6
    crowds = {f"c{k}": rw.agents.Crowd(kernel) for k, kernel in enumerate(SLOPING)}
    model = rw.AgentModel(box(side=4), [rw.agents.Death(1.0)], crowds=crowds)
    observe = [rw.observe.Total(f"pull_{name}", f"x * d_dx({name}) + y^2 * d_dy({name})") for name in crowds]
    runs = rw.simulate(model, rw.Positions(points), [0], realisations=1, observe=observe)
    gaps = separations(points, model.domain)
    for name, kernel in zip(crowds, SLOPING, strict=True):
        behind, ahead = (
            kernel.density(np.linalg.norm(gaps + side * h * np.eye(2)[:, None, None], axis=-1), 2).sum(axis=-1)
            for side in (1, -1)
        )
        expected = ((ahead - behind) / (2 * h) * points.T ** [[1], [2]]).sum()
        assert runs[f"pull_{name}"].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", SLOPING[1:], ids=lambda kernel: type(kernel).__name__)
def test_a_bias_follows_the_slope_of_any_kernel(kernel):
    move = Move(3.0, TopHat(0.2), bias=Interaction(0.5 / kernel.height(1), kernel))
    model = rw.PointModel(box(1, "reflecting"), species=["a", "b"], move=move, death=Death(0.1))
    assert_follows_a_plain_loop(model, 400)
