import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skboot.tuning._costs import Costs, fit_power_law
from skboot.tuning._planner import Errors, Options, Sizes, choose, for_budget

ERRORS = Errors(2, 5, 400)
COSTS = Costs(1e-3, 1e-6, 1e-3, 2e-6, 1.0, 1.0)


@pytest.mark.parametrize("gamma", [1.0, 1.5, 2.0])
def test_the_cost_model_is_recovered(gamma):
    sizes = np.array([400.0, 1600, 100_000])
    found = fit_power_law(list(sizes), list(2e-3 + 1e-7 * sizes**gamma))
    assert found == pytest.approx((2e-3, 1e-7, gamma))


@given(st.floats(2, 500))
def test_the_plan_is_nearly_the_best_within_the_budget(seconds):
    plan = for_budget(Options(10**6, {"blb": ERRORS}, 400), COSTS, seconds)
    rivals = [
        Sizes("blb", n, R, B)
        for n in range(400, 40_000, 400)
        for B in range(2, 400, 6)
        if (R := int(seconds / Sizes("blb", n, 1, B).seconds(COSTS))) >= 10
    ]
    assert plan.seconds(COSTS) <= seconds
    assert plan.error(ERRORS) <= 1.05 * min(rival.error(ERRORS) for rival in rivals)


@given(st.floats(0.01, 10))
def test_an_ample_budget_makes_the_plan_independent_of_the_machine(slowness):
    problem = Options(10**6, {"blb": ERRORS, "tb": Errors(2, 5, 0)}, 400)
    measured = Costs(1e-3 * slowness, 1e-6, 1e-3, 2e-6 / slowness, 1.0, slowness)
    assert choose(problem, COSTS, measured, 0.01, 1e4) == choose(problem, COSTS, COSTS, 0.01, 1e4)
