"""Read the arguments `at` and `by`: the values that columns are set to, and the rows' groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.containers import check_column
from skboot._inference.effects.profile import Profile
from skboot._inference.effects.responses import Groups
from skboot._inference.effects.table import Table
from skboot._typing import Array

# Each group adds a gradient for every effect. The limit is a judgement: it admits counties, and
# refuses a measurement that was named by mistake.
_MOST_GROUPS_OF_EFFECTS = 5000
_MOST_LEVELS_IN_A_MESSAGE = 20  # a judgement: more would bury the message


def name_of(key: Any) -> str:
    return key if isinstance(key, str) else f"x{key}"


def quoted(levels: list[Any]) -> str:
    shown = ", ".join(map(repr, levels[:_MOST_LEVELS_IN_A_MESSAGE]))
    return shown + ", ..." * (len(levels) > _MOST_LEVELS_IN_A_MESSAGE)


def keys_in(given: Any, keys: list[Any], argument: str) -> list[Any]:
    """Return the columns that `given` names: one or a list, by name or by position."""
    if given is None:
        return []
    found: list[Any] = []
    by_name = {name_of(key): key for key in keys}
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    for name in names:
        is_position = isinstance(name, Integral) and not isinstance(name, bool)
        if not (is_position or isinstance(name, str)) or len(names) > len(keys):
            raise ValueError(
                f"{argument} takes the names of columns of X, such as 'age', and not their values."
            )
        if is_position and name not in keys and -len(keys) <= name < len(keys):
            name = keys[name]
        check_column(name := by_name.get(name, name), keys, argument)
        found.append(name)
    if len(set(found)) < len(found):
        raise ValueError(f"{argument} names a column twice.")
    return found


def read_at(at: Any, keys: list[Any]) -> dict[Any, list[Any]]:
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.Series):
        raise ValueError("at must be a dict from columns to values, such as {'age': [30, 60]}.")
    found = {}
    for key, (_, given) in zip(keys_in(list(at.keys()), keys, "at"), at.items(), strict=True):
        values = pd.Series(
            list(given) if pd.api.types.is_list_like(given) else [given], dtype=object
        )
        if values.empty or values.isna().any():
            raise ValueError(
                f"at needs one or more values for {name_of(key)!r}, and none may be NaN."
            )
        is_plain = [isinstance(value, np.number | np.bool_ | np.str_) for value in values]
        found[key] = list(
            dict.fromkeys(
                v.item() if plain else v for v, plain in zip(values, is_plain, strict=True)
            )
        )
    return found


def as_values(given: list[Any], key: Any, few: Table) -> list[Any]:
    """Convert `at`'s values for a column of numbers or dates to what `Table.with_level` takes."""
    numbers, name = few.numbers(key), name_of(key)
    kind = "f" if numbers is None else numbers.dtype.kind
    labels = few.labels(key)
    zone = getattr(labels.dropna().iloc[0], "tzinfo", None) if labels.notna().any() else None

    def converted(value: Any) -> Any:
        if isinstance(value, Real) != (kind == "f") or (kind == "f" and not np.isfinite(value)):
            raise ValueError
        if kind != "M":
            return float(value) if kind == "f" else pd.Timedelta(value)
        time = pd.Timestamp(value)
        return time.tz_localize(zone) if zone and not time.tz else time

    found = []
    for value in given:
        try:
            found.append(converted(value))
        except (ValueError, TypeError):
            wanted = {"f": "finite numbers", "M": "dates", "m": "durations"}[kind]
            raise ValueError(f"at needs {wanted} for the column {name!r}, not {value!r}.") from None
    return found


def as_levels(given: list[Any], key: Any, known: list[Any]) -> list[Any]:
    own = dict(zip(known, known, strict=True))
    for level in given:
        if level not in own:
            raise ValueError(
                f"at asks for the level {level!r}, which the column {name_of(key)!r} lacks. Its "
                f"levels are {quoted(known)}."
            )
    return [own[level] for level in given]


@dataclass(frozen=True)
class Scenarios:
    """Each point of the grid of `at`, for each group of `by`."""

    at: dict[Any, list[Any]]  # the values that are set
    at_labels: dict[Any, list[Any]]  # the same, as the user gave them
    by: dict[Any, pd.Index]  # each column's labels, with NaN last if it has gaps

    @property
    def points(self) -> list[dict[Any, Any]]:
        return [dict(zip(self.at, values, strict=True)) for values in product(*self.at.values())]

    @property
    def n_groups(self) -> int:
        return int(np.prod([len(labels) for labels in self.by.values()]))

    def groups(self, table: Table, weights: Array) -> Groups:
        if not self.by:
            return Groups(weights)
        codes = np.zeros(len(table), np.intp)
        for key, labels in self.by.items():
            own, found = pd.factorize(table.labels(key))
            # A gap has the code -1, which picks the place that is appended here.
            places = np.append(labels.get_indexer(found.tolist()), len(labels) - 1)
            if (places < 0).any():
                raise ValueError(f"The column {name_of(key)!r} changed while X was being read.")
            codes = codes * len(labels) + places[own]
        return Groups(weights, codes, self.n_groups)

    def index(self, names: list[str] | None) -> pd.Index:
        """Label every point, group and name, in this order."""
        levels = [*self.at_labels.values(), *self.by.values(), *([names] if names else [])]
        titles: list[Any] = [name_of(key) for key in self.at]
        titles += ["observed " * (key in self.at) + name_of(key) for key in self.by]
        titles += [None] * bool(names)
        if len(levels) == 1:
            return pd.Index(levels[0], name=titles[0])
        # Levels in their own order keep the index sorted, which pandas needs for lookups.
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        return pd.MultiIndex([pd.Index(level) for level in levels], codes, names=titles)


def group_labels(
    profiles: dict[Any, Profile], declared: dict[Any, list[Any]]
) -> dict[Any, pd.Index]:
    found = {
        key: pd.Index(profile.levels(declared.get(key)) + [np.nan] * profile.has_gaps)
        for key, profile in profiles.items()
    }
    if (
        count := np.prod([float(len(labels)) for labels in found.values()])
    ) > _MOST_GROUPS_OF_EFFECTS:
        raise ValueError(
            f"by={[name_of(key) for key in found]} makes {count:,.0f} groups, and the limit is "
            f"{_MOST_GROUPS_OF_EFFECTS:,}. Add a column of bins with pd.cut, and name that."
        )
    return found
