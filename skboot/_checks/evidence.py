"""What a check reads: the finished run, and the findings of the checks before it."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from skboot._engines.base import Behaviour
from skboot._pilot.identification import axes_of
from skboot._pilot.pilot import Pilot
from skboot._plan.route import Route
from skboot._problem.problem import Problem
from skboot._resampling.run import Replicates
from skboot._typing import Array
from skboot._warnings import Finding, list_names


@dataclass(frozen=True)
class Evidence:
    problem: Problem
    pilot: Pilot
    replicates: Replicates
    findings: tuple[Finding, ...]
    others: tuple["Evidence", ...] = ()  # the further runs for two-way clusters

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(finding.flag for finding in self.findings if finding.flag)

    @cached_property
    def unknown(self) -> Array:
        """The mask (params,) of the parameters that have no SE."""
        lost = [finding.unknown for finding in self.findings] + [run.unknown for run in self.others]
        return reduce(np.logical_or, lost, self.pilot.identification.unknown)

    @cached_property
    def doubted(self) -> Array:
        """The mask (params,) of the parameters whose SEs a warning puts in doubt."""
        named = (finding.named for finding in self.findings)
        return reduce(np.logical_or, named, self.pilot.identification.doubted)

    def named_by(self, *flags: str) -> Array:
        """Return the mask (params,) of the parameters that warnings with these flags name."""
        named = (finding.named for finding in self.findings if finding.flag in flags)
        return reduce(np.logical_or, named, np.zeros(self.problem.params.size, dtype=bool))

    @property
    def explained(self) -> Array:
        """The mask (params,) of the parameters for which a fault in the data is reported.

        Later checks don't warn again of that fault's symptoms.
        """
        return self.named_by("not_identified", "single_unit", "few_units", "separation")

    @property
    def unidentified(self) -> Array:
        """The directions that have no SE, in the shape (directions, params)."""
        known = np.vstack([run.pilot.identification.unidentified for run in (self, *self.others)])
        return np.vstack([known, axes_of(self.unknown & ~known.any(axis=0))])

    @property
    def route(self) -> Route:
        return self.replicates.plan.route

    @property
    def behaviour(self) -> Behaviour:
        return self.replicates.plan.job.engine.behaviour

    @property
    def estimator_name(self) -> str:
        return type(self.problem.parts.model).__name__

    def names(self, params: Array) -> str:
        """List the names of the parameters in a mask, for a message."""
        return list_names(self.problem.names, params)

    def column_names(self, columns: Array) -> str:
        """List the design columns in a mask, by their coefficients' names if these are tracked."""
        problem = self.problem
        if problem.tracks_coefficients:
            return self.names(problem.params_of(columns))
        return list_names(
            ["intercept"] * problem.linearisation.intercept + problem.column_names, columns
        )


def merged(runs: list[Evidence]) -> Evidence:
    """Combine the three runs of two-way clusters into the first, with each message once.

    The third run, on the intersections, adds only warnings with new flags, and none about its
    number of clusters or its jackknife.
    """
    if len(runs) == 1:
        return runs[0]
    counts = " and ".join(f"{run.problem.units.total:,}" for run in runs[:2])
    note = (
        f"Clustering is two-way, by {counts} clusters. Each variance is the sum of the two one-way "
        "ones less that of their intersections, but no smaller than either."
    )
    schemes = " and ".join(dict.fromkeys(run.route.scheme.upper() for run in runs[1:]))
    note += (
        f" The plan above, and any method or size that you set, is for the first of these. "
        f"The other two used {schemes}."
    )
    findings = [Finding(None, note), *runs[0].findings, *runs[1].findings]
    flags = {finding.flag for finding in findings} | {None, "few_clusters", "no_jackknife"}
    findings += [finding for finding in runs[2].findings if finding.flag not in flags]
    distinct = {finding.message: finding for finding in findings}
    return replace(runs[0], findings=tuple(distinct.values()), others=tuple(runs[1:]))
