"""What each variance term is asked for. The user's sizes describe only the first."""

import math
from dataclasses import replace

from skboot._plan.run_plan import RunPlan
from skboot._problem.problem import Problem
from skboot._problem.request import Request


def request_of_term(problem: Problem, number: int, first: RunPlan | None) -> Request:
    """`first` is the plan that the first term has run."""
    requests, asked = problem.settings.requests, problem.settings.request
    # The terms are of about one size, and their errors add up in squares.
    rtol = asked.rtol and asked.rtol / math.sqrt(len(problem.terms))
    if first is None or number < len(requests):
        return replace(requests[number], rtol=rtol)
    request = Request(rtol, sampling="uniform" if first.route.is_paper else None)
    if first.route.engine == "refit":  # the user may know that no other scheme is valid
        request = replace(request, method=asked.method)
    if not asked.has_fixed_count:
        return request
    count = first.sizes.R * first.sizes.B
    if first.route.engine == "refit" and first.route.scheme == "tb":
        return replace(request, method="tb", n_resamples=count)
    return replace(request, rtol=1 / math.sqrt(2 * count))  # the error of so many replicates
