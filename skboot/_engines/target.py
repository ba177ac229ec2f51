"""What is tracked: a fit's intercepts and coefficients, or a user's statistic, with names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.containers import is_pandas
from skboot._data.matrices import dense
from skboot._engines.black_box import has_intercept
from skboot._engines.unwrap import unwrap, with_model
from skboot._estimators.moment import MomentEstimator
from skboot._estimators.two_stage import TwoStageLeastSquares, regressor_columns
from skboot._typing import Array


@dataclass(frozen=True)
class Target:
    """Reads parameters from a refitted model, or from a refitted pipeline."""

    wrapped: Any  # the full fit, with its wrappers
    statistic: str | Callable[[Any], Any] | None
    features: list[str] | None = None  # set when refitted transformers may change the columns
    input_names: list[str] | None = None

    def value(self, model: Any) -> Any:
        """The tracked attribute or statistic of `model`, a fit of the innermost estimator."""
        if callable(self.statistic):
            return self.statistic(with_model(self.wrapped, model))
        name = self.statistic or "coef_"
        if not hasattr(model, name):
            raise ValueError(
                f"The fitted {type(model).__name__} has no attribute {name!r}, so there is nothing "
                "to track. Pass statistic=, as an attribute name or a function of the estimator."
            )
        return getattr(model, name)

    def intercepts(self, model: Any) -> Array:
        if self.statistic is None and has_intercept(model):
            return np.ravel(model.intercept_).astype(np.float64)
        return np.empty(0)

    def read(self, model: Any) -> Array:
        return np.concatenate([self.intercepts(model), as_numbers(self.value(model)).ravel()])

    def read_pipeline(self, pipeline: Any) -> Array:
        """Coefficients go by name; a column that this fit lacks is NaN."""
        parts = unwrap(pipeline)
        if callable(self.statistic):
            return as_numbers(self.statistic(_with_steps_of(self.wrapped, pipeline))).ravel()
        values = as_numbers(self.value(parts.model))
        names = parts.feature_names(self.input_names)
        if (
            self.features
            and names
            and names != self.features
            and values.shape[-1:] == (len(names),)
        ):
            position = {name: i for i, name in enumerate(names)}
            padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
            values = padded[..., [position.get(name, -1) for name in self.features]]
        return np.concatenate([self.intercepts(parts.model), values.ravel()])


def _with_steps_of(wrapped: Any, refitted: Any) -> Any:
    """The refitted steps under the names that the user gave them."""
    parts = unwrap(wrapped)
    names = [name for name, _ in parts.transformers] + [parts.prefix.split("__")[-2]]
    steps = [step for _, step in refitted.steps]
    return type(refitted)(list(zip(names, steps, strict=True)))


def as_numbers(value: Any) -> Array:
    try:
        return np.asarray(dense(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The tracked statistic must be numeric, but is {value!r:.80}.") from error


def param_labels(target: Target, model: Any, n_columns: int) -> list[tuple[str, int]]:
    """For each parameter a text, and the column whose name follows it (-1 for none).

    Intercepts come first. With several outputs, each label starts with its class or output.
    """
    value = target.value(model)
    shape = as_numbers(value).shape
    if target.statistic is not None and is_pandas(value) and value.ndim == 1:
        return [(str(label), -1) for label in value.index]
    columns = list(range(n_columns))
    if isinstance(model, TwoStageLeastSquares):
        columns = regressor_columns(model).tolist()
    is_free = callable(target.statistic) or isinstance(model, MomentEstimator)
    n_intercepts = target.intercepts(model).size
    intercepts = (
        ["intercept"] if n_intercepts == 1 else [f"intercept{i}" for i in range(n_intercepts)]
    )
    if is_free or len(shape) not in (1, 2) or shape[-1] != len(columns):
        stem = (
            target.statistic if isinstance(target.statistic, str) else "stat" if is_free else "coef"
        )
        labels = [(stem + "_".join(map(str, position)), -1) for position in np.ndindex(shape)]
    elif len(shape) == 1 or shape[0] == 1:
        labels = [("", column) for column in columns]
    else:
        outputs = _output_labels(model, shape[0])
        labels = [(f"{output}:", column) for output in outputs for column in columns]
        if n_intercepts == len(outputs):
            intercepts = [f"{output}:intercept" for output in outputs]
    return [(name, -1) for name in intercepts] + labels


def spell_labels(labels: list[tuple[str, int]], columns: list[str]) -> list[str]:
    return [text if column < 0 else text + columns[column] for text, column in labels]


def _output_labels(model: Any, n_outputs: int) -> list[str]:
    classes = [str(label) for label in getattr(model, "classes_", [])]
    if hasattr(model, "decision_function_shape"):  # libsvm fits each pair of classes
        classes = [f"{a} vs {b}" for i, a in enumerate(classes) for b in classes[i + 1 :]]
    return classes if len(classes) == n_outputs else [f"y{i}" for i in range(n_outputs)]
