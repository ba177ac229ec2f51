"""The choice of an estimator's linearisation, which decides whether it has a batched engine."""

from collections.abc import Callable

from skboot._engines.glm.batched import read_batched_glm
from skboot._engines.glm.one_step import read_one_step
from skboot._engines.gram import read_gram
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.moments import read_moments
from skboot._engines.refit.black_box import read_black_box
from skboot._engines.scores.curves import read_curves
from skboot._engines.scores.importances import read_importances
from skboot._engines.scores.model import read_scores
from skboot._engines.two_stage import read_two_stage

# They are tried in order. Each returns None for an estimator, or a setting, that it doesn't model.
READERS: list[Callable[[Fitted], Linearisation | None]] = [
    read_moments,
    read_scores,
    read_curves,
    read_importances,
    read_two_stage,
    read_one_step,
    read_gram,
    read_batched_glm,
]


def linearise(fitted: Fitted, is_opaque: bool = False) -> Linearisation:
    """Return the first reader's linearisation that applies, or else a guess for a black box.

    `is_opaque` skips the readers, as when the model was fitted to other rows than these.
    """
    found = (read(fitted) for read in READERS if not is_opaque)
    return next(filter(None, found), None) or read_black_box(
        fitted.estimator, fitted.rows, fitted.head
    )
