"""Choose among the routes' schemes and their sizes, from the error model, timings and trials."""

import math
from dataclasses import replace

from skboot._budget import SECONDS_PER_FLOP, Stage
from skboot._pilot.pilot import Pilot
from skboot._plan import timing
from skboot._plan.assembly import make_engine, make_job, make_workers
from skboot._plan.error_model import options_of, param_bias
from skboot._plan.facts import Facts
from skboot._plan.job import Batch, Job
from skboot._plan.route import NO_TIME_FOR_CONTROL, Route, choose_route
from skboot._plan.run_plan import RunPlan
from skboot._plan.thinning import with_thinning
from skboot._plan.timing import Timing
from skboot._plan.trials import needs_trials, try_second_size, try_subsamples
from skboot.tuning._costs import Costs
from skboot.tuning._planner import Options, Sizes, choose, for_budget, for_precision

# The time in flops from the last replicate to the end of `fit`, as timed with 500 to 4,000
# parameters. It goes on the last estimate of the covariance, the checks and the quantiles.
_CLOSING_FLOPS_PER_PARAM = 5e6
_CLOSING_FLOPS_PER_CELL = 1500  # of the covariance
_CLOSING_FLOPS_OF_TWO_WAYS = 16  # times the cube of the parameters, to combine the three terms
_LONGEST_PLANNED_SECONDS = 1e12  # stands for no limit, where the planner needs a finite number


def choose_plan(pilot: Pilot) -> RunPlan:
    problem, budget, rtol = pilot.problem, pilot.problem.budget, pilot.problem.request.rtol
    started, facts = budget.clock(), Facts(pilot)
    routes = _routes(facts)  # which runs the tests of the estimator that they need
    route = next(iter(routes.values()))
    if route.engine == "refit" and problem.settings.engine == "batched":
        raise ValueError(
            "engine='batched' serves a statistic only if it depends on nothing but identified "
            "coefficients, and a likelihood model only at an optimum that is clear of any "
            "boundary. It serves neither with sampling='uniform'. Use engine='auto' or 'refit'."
        )
    if route.engine == "refit":
        problem.check_weights_of_refits()
    _share_out(pilot)
    workers, options = make_workers(pilot, route), options_of(pilot, routes, None)

    def seconds_left() -> float:
        # Workers seldom deliver their full number, and unused time goes into more subsamples.
        return min(max(budget.left, 1e-6) * max(workers.count / 2, 1), _LONGEST_PLANNED_SECONDS)

    nominal = make_engine(pilot, route).nominal_costs(
        problem.rows, problem.units.count, problem.params.size, route.is_paper
    )
    if rtol is None:
        guess = for_budget(options, nominal, min(budget.seconds / budget.n_terms, 1e6))
    else:
        guess = for_precision(options, nominal, rtol)
    timings, costs, job, head = _measure_costs(facts, routes[guess.method], options, guess, nominal)
    if head:  # its time was the start of the run
        started = budget.clock()

    sizes, stability = choose(options, nominal, costs, rtol, seconds_left()), None
    if needs_trials(pilot, routes[sizes.method]):
        stability = try_subsamples(pilot, routes[sizes.method], sizes, costs)
        if not stability.is_settled:
            routes = _routes(facts := replace(facts, failed_trials=True))
        options = options_of(pilot, routes, stability)
        sizes = choose(options, nominal, costs, rtol, seconds_left())
    is_short_of_time = rtol is None or guess.seconds(costs) > seconds_left()
    route, errors = routes[sizes.method], options.errors[sizes.method]
    if route.reasons["control_from"] == NO_TIME_FOR_CONTROL:
        budget.skip(Stage.CONTROL, facts.control_seconds)
    if job is None or (sizes != guess and not sizes.method == guess.method == "tb"):
        job, head = make_job(pilot, route, sizes, with_control=True), ()
    second_size = try_second_size(pilot, route, sizes, costs, stability)
    unsampled = max(1 - problem.units.count / problem.n_units, 0) if problem.on_disk else 0
    plan = RunPlan(
        route,
        sizes,
        job,
        workers,
        options,
        costs,
        timings,
        budget.clock() - started,
        bias=param_bias(pilot, route, stability) / sizes.n / 2,
        is_settled=route.scheme == "tb" or stability is None or stability.is_settled,
        shared_error=math.sqrt(errors.c2 * unsampled / problem.units.count) / 2,
        second_size=second_size,
        head=head,
    )
    return with_thinning(facts, plan, is_short_of_time)


def _routes(facts: Facts) -> dict[str, Route]:
    return {scheme: choose_route(facts, scheme) for scheme in choose_route(facts).schemes}


def _share_out(pilot: Pilot) -> None:
    problem, n_params = pilot.problem, pilot.problem.params.size
    flops = (
        problem.budget.n_terms
        * n_params
        * (_CLOSING_FLOPS_PER_PARAM + _CLOSING_FLOPS_PER_CELL * n_params)
    )
    flops += (problem.budget.n_terms > 1) * _CLOSING_FLOPS_OF_TWO_WAYS * n_params**3
    # After a pass that ate the budget, a little more time for resampling costs next to nothing.
    grace = min(problem.budget.seconds, problem.on_disk.read_seconds / 4) if problem.on_disk else 0
    problem.budget.share_out(problem.budget.price(flops * SECONDS_PER_FLOP), grace)


def _measure_costs(
    facts: Facts, route: Route, options: Options, guess: Sizes, nominal: Costs
) -> tuple[list[Timing], Costs, Job | None, tuple[Batch, ...]]:
    """The timings and the costs; and the job with its first batch, if that is what was timed."""
    pilot, problem = facts.pilot, facts.pilot.problem
    if route.engine == "refit":
        timed = choose_route(facts, "blb" if route.scheme in ("blb", "sdb") else "sb")
        timings = timing.time_refits(pilot, timed, options.smallest_size, guess.n)
        full_fit_seconds = problem.pace.full_fit[1] if problem.pace.is_guide else None
        return timings, timing.refit_costs(timings, problem.units.count, full_fit_seconds), None, ()
    # A plan for `rtol` that will fit many times over is kept whatever the timings show.
    seconds = problem.budget.available(Stage.TIMINGS)
    is_cheap = problem.request.rtol and guess.seconds(nominal) <= seconds
    timings = []
    if route.scheme == "tb" or (route.scheme == "blb" and is_cheap):
        job = make_job(pilot, route, guess, with_control=True)
        first, batch = timing.time_first_task(pilot, job, guess, nominal)
        if route.scheme == "tb":
            return [first], timing.costs_of_full_batches(first, nominal), job, (batch,)
        timings, costs = [first], timing.costs_of_batches([first], nominal)
        if len(batch.deviations) == guess.B and guess.seconds(costs) <= problem.budget.left / 2:
            return timings, costs, job, (batch,)
    timings = timing.time_batches(pilot, route, guess) + timings
    return timings, timing.costs_of_batches(timings, nominal), None, ()
