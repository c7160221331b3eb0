"""A user's regulariser and optimiser, and the check of derivatives."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from references import tiny_ring, tiny_run
from scipy import optimize

import napari_microwave as mw
from napari_microwave.inversion.regularisation import CauchyPrior, Tikhonov, TotalVariation

BOTH_KINDS = pytest.mark.parametrize("case", [tiny_run, tiny_ring], ids=["plane waves", "scan"])
QUICK = {"refinements": 1, "iterations": 2, "refined_iterations": 1, "stop_at_noise": False}


class Quartic:
    def value(self, m):
        return np.sum(m**4) / 4

    def gradient(self, m):
        return m**3

    def hessian_product(self, m, v):
        return 3 * m**2 * v


class Damping:
    """Holds the image to the start of its mesh."""

    def __init__(self, simulation, weight=1e3):
        self.start = simulation.start
        self.weights = weight * np.resize(simulation.volumes, len(self.start))

    def value(self, m):
        return self.weights @ (m - self.start) ** 2 / 2

    def gradient(self, m):
        return self.weights * (m - self.start)

    def hessian_product(self, m, v):
        return self.weights * v


def run(case, changes=(), **own):
    settings = case.SETTINGS.changed(**QUICK | dict(changes))
    return list(mw.reconstruct(case.measurements(), settings, **own))


def contrast(iterate):
    return np.sqrt(iterate.mesh.mass @ (iterate.nodal_permittivity - 1) ** 2)


def truncated_newton(function, x0, bounds, callback):
    bounds = optimize.Bounds(*bounds)
    return optimize.minimize(function, x0, jac=True, method="TNC", bounds=bounds, callback=callback)


def test_right_derivatives_pass_with_order_two():
    check = mw.check_derivatives(Quartic(), np.linspace(1, 2, 30))
    assert check.passed and check.order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "wrong",
    [
        {"gradient": lambda m: 1.1 * m**3, "hessian_product": lambda m, v: 3.3 * m**2 * v},
        {"hessian_product": lambda m, v: 2 * m**2 * v},
        {"gradient": lambda m: np.nan * m},
        {"hessian_product": lambda m, v: np.nan * v},
    ],
    ids=["gradient", "Hessian", "NaN gradient", "NaN Hessian"],
)
def test_wrong_derivatives_fail(wrong):
    term = Quartic()
    vars(term).update(wrong)
    check = mw.check_derivatives(term, np.linspace(1, 2, 30))
    assert not check.passed and not check.order > 1.3


def test_a_gradient_with_the_right_values_in_the_wrong_places_fails():
    term = SimpleNamespace(value=Quartic().value, gradient=lambda m: m[::-1] ** 3)
    assert not mw.check_derivatives(term, np.linspace(1, 2, 3000)).passed


@BOTH_KINDS
def test_a_simulation_passes_unless_its_transpose_is_wrong(case):
    with mw.Simulation(case.measurements(), case.SETTINGS) as simulation:
        m = simulation.start + 0.2
        assert mw.check_derivatives(simulation, m).passed
        right = simulation.jacobian(m)
        wrong = type(right)(
            right.shape, right.matvec, lambda w: 1.01 * right.rmatvec(w), dtype=float
        )
        spoilt = SimpleNamespace(predict=simulation.predict, jacobian=lambda m: wrong)
        check = mw.check_derivatives(spoilt, m)
    assert not check.passed and check.dot_error == pytest.approx(0.01, abs=0.002)


def test_a_right_gradient_passes_at_a_minimum():
    simulation = mw.Simulation(tiny_ring.measurements(), tiny_ring.SETTINGS)
    assert mw.check_derivatives(Damping(simulation), simulation.start).passed


def test_what_has_no_derivative_is_refused():
    with pytest.raises(mw.InputError, match="`value\\(m\\)` and `gradient\\(m\\)`"):
        mw.check_derivatives(np.sum, np.ones(3))


@BOTH_KINDS
@pytest.mark.parametrize(
    ("kind", "weights"), [(Tikhonov, [0.1]), (CauchyPrior, [1, 0.1]), (TotalVariation, [1])]
)
def test_the_built_in_regularisers_have_their_gradients(case, kind, weights):
    simulation = mw.Simulation(case.measurements(), case.SETTINGS)
    reference = [simulation.background] * (kind is TotalVariation)
    built_in, start = kind(simulation, *weights, *reference), simulation.start

    def both(m):
        return built_in(simulation.map(m))

    term = SimpleNamespace(
        value=lambda m: both(m)[0],
        gradient=lambda m: simulation.map.transposed_times(None, both(m)[1]),
    )
    check = mw.check_derivatives(term, start + np.random.default_rng(1).random(len(start)))
    assert check.difference_error < 1e-3 and check.order == pytest.approx(2, abs=0.1)


@BOTH_KINDS
def test_a_regulariser_is_made_for_each_mesh_and_shapes_the_image(case):
    sizes = []

    def made(simulation):
        sizes.append(len(simulation.start))
        return Damping(simulation)

    plain = run(case)
    damped = run(case, {"tol2": 0}, regulariser=made)
    assert damped[-1].level == 1 and len(sizes) == 2 and sizes[0] < sizes[1]
    assert 0 < contrast(damped[-1]) < contrast(plain[-1]) / 2


@BOTH_KINDS
def test_an_instance_serves_one_mesh_and_is_told_so_on_the_next(case):
    simulation = mw.Simulation(case.measurements(), case.SETTINGS)
    instance, one_mesh = Damping(simulation, 1), {"refinements": 0}
    by_instance = run(case, one_mesh, regulariser=instance)
    by_maker = run(case, one_mesh, regulariser=lambda s: Damping(s, 1))
    assert np.array_equal(by_instance[-1].nodal_permittivity, by_maker[-1].nodal_permittivity)
    with pytest.raises((mw.InputError, ValueError)) as caught:
        run(case, regulariser=instance)
    assert "pass its class" in " ".join(
        [str(caught.value), *getattr(caught.value, "__notes__", ())]
    )


@BOTH_KINDS
def test_an_optimiser_runs_once_a_stage_and_its_points_are_the_iterates(case):
    calls = []

    def noting(*arguments):
        calls.append(len(arguments[1]))
        return truncated_newton(*arguments)

    iterates = run(case, optimiser=noting, regulariser=lambda s: Damping(s, 0.01))
    final = iterates[-1]
    assert final.stopped and final.level == 1
    assert len(calls) == final.stage + 1 and calls[0] < calls[-1]
    first_stage = [iterate.misfit for iterate in iterates if iterate.stage == 0]
    assert len(first_stage) > 1 and (np.diff(first_stage) < 0).all()


@BOTH_KINDS
def test_the_built_in_optimiser_as_ones_own_gives_the_same_run(case):
    def lbfgsb(function, x0, bounds, callback):
        optimize.minimize(
            function, x0, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(*bounds),
            callback=callback, options={"ftol": 0, "gtol": 0, "maxls": 8},
        )  # fmt: skip

    own, built_in = run(case, optimiser=lbfgsb), run(case, {"optimiser": "lbfgsb"})
    assert [it.misfit for it in own] == [it.misfit for it in built_in]
    assert own[-1].level == 1 and contrast(own[-1]) > 0


@pytest.mark.parametrize("method", ["__init__", "value", "gradient", "hessian_product"])
def test_an_error_in_a_regulariser_reaches_the_user(method):
    def failing(*arguments):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        run(tiny_ring, regulariser=type("Failing", (Damping,), {method: failing}))


@pytest.mark.parametrize("error", [KeyError, SystemExit])
def test_an_error_in_an_optimiser_reaches_the_user_and_leaves_no_thread(error):
    threads = []

    def failing(function, x0, bounds, callback):
        threads.append(threading.current_thread())
        function(x0)
        raise error("mine")

    with pytest.raises(error, match="mine"):
        run(tiny_run, optimiser=failing)
    threads[0].join(10)
    assert not threads[0].is_alive()


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"regulariser": 0.1}, "needs the methods"),
        ({"regulariser": SimpleNamespace(value=np.sum, gradient=np.diff)}, "of the shape"),
        ({"regulariser": SimpleNamespace(value=lambda m: np.nan, gradient=np.abs)}, "finite"),
        ({"optimiser": "cg"}, "must be a function"),
        ({"optimiser": lambda function, x0, bounds, callback: function(x0 * np.nan)}, "finite"),
        ({"optimiser": lambda function, x0, bounds, callback: callback(x0[1:])}, "like `x0`"),
    ],
)
def test_what_breaks_the_contract_is_named(own, words):
    with pytest.raises(mw.InputError, match=words):
        run(tiny_run, **own)
