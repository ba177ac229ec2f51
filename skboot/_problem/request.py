"""What the user asks of the resampling, and the text that lets a saved plan ask for the same.

`plan_.params` can hold only arguments of `BootstrapSE`. A replay may need more: the stages that
its run skipped for lack of time, and the sizes of the further terms of two-way clusters. Those
follow the engine's name, as in "refit; skip tests; then blb 400 12 30 leverage". Saved plans hold
that text, so every release must read it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from skboot._budget import STAGES_THAT_CHANGE_DIGITS, Stage
from skboot._records import Plan


@dataclass(frozen=True)
class Request:
    """For one variance term. None stands for "auto"."""

    rtol: float | None = None
    method: str | None = None
    subsample_size: int | None = None
    n_subsamples: int | None = None
    n_resamples: int | None = None
    sampling: str | None = None
    skipped: tuple[Stage, ...] = ()  # by the run that this one replays

    @property
    def has_fixed_count(self) -> bool:
        """Whether the user has said how many replicates to run, whatever the budget."""
        return bool(self.n_subsamples or (self.n_resamples and self.method in (None, "tb")))

    @property
    def asks_for_thinning(self) -> bool:
        return self.method == "tb" and self.sampling == "leverage"

    @property
    def leaves_plan_open(self) -> bool:
        sizes = (self.subsample_size, self.n_subsamples, self.n_resamples)
        return not any((self.method, self.sampling, *sizes))


def replay_text(plans: Sequence[Plan], skipped: Sequence[Collection[Stage]]) -> str:
    """What follows the engine's name, from each term's plan and skipped stages."""
    clauses = []
    for number, (plan, stages) in enumerate(zip(plans, skipped, strict=True)):
        if number:
            keys = ("method", "subsample_size", "n_subsamples", "n_resamples", "sampling")
            clauses.append("then " + " ".join(str(plan.params[key]) for key in keys))
        if names := [stage.name.lower() for stage in STAGES_THAT_CHANGE_DIGITS if stage in stages]:
            clauses.append("skip " + " ".join(names))
    return "".join(f"; {clause}" for clause in clauses)


def read_replay_text(first: Request, clauses: list[str]) -> tuple[Request, ...]:
    """Each term's request, from the clauses that follow the engine's name."""
    requests = [first]
    for clause in clauses:
        match [None if word == "auto" else word for word in clause.split()]:
            case ["skip", *names] if all(str(n).upper() in Stage.__members__ for n in names):
                stages = tuple(Stage[str(name).upper()] for name in names)
                requests[-1] = replace(requests[-1], skipped=stages)
            case ["then", "blb" | "sdb" | "sb" | "tb" as method, n, R, B, sampling] if all(
                size is None or size.isdigit() for size in (n, R, B)
            ):
                size, n_subsamples, n_resamples = ((v and int(v)) or None for v in (n, R, B))
                requests.append(Request(None, method, size, n_subsamples, n_resamples, sampling))
            case _:
                raise ValueError(
                    f"engine has the clause {clause.strip()!r}, which this version of skboot "
                    "doesn't know. Pass a plan_.params unchanged, or use engine='auto'."
                )
    return tuple(requests)
