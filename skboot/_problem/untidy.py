"""Warn of labels and encoded columns that the estimator accepts, but that are probably mistakes.

These checks read only distinct labels and fitted encoders, so they take no pass over the rows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skboot._warnings import Finding
from skboot._wrapped.factors import Factor

# A column is taken for an id if it has more levels than this share of the rows. A panel of two
# periods, whose entities may well get dummies, has a share of one half.
_LEVELS_PER_ROW_OF_AN_ID = 0.6
_FEWEST_LEVELS_OF_AN_ID = 10  # a judgement: fewer may be the levels of a tiny experiment
# A column is taken for numbers if it has this many levels that read as numbers, and at most the
# share below that don't. Both are judgements, which pass codes such as "0", "1", "2" and "3+".
_FEWEST_NUMBERS_AS_TEXT = 10
_LARGEST_SHARE_OF_STRAY_LEVELS = 0.25
_STRAY_LEVELS_SHOWN = 3  # a judgement: enough to show what kind they are
_ONE_SPELLING = ".map(lambda v: ''.join(str(v).lower().split()).removesuffix('.0'))"

_DUMMIES_WORTH_ABSORBING = 100  # a judgement: from here on they fill the table, and slow the fit


def check_labels(labels: Any, role: str) -> tuple[Finding, ...]:
    """`labels` are the distinct labels of the "clusters" or the "strata"."""
    if labels is None or labels.dtype.kind not in "OU":
        return ()
    from skboot._data.labels import describe_groups, similar_groups  # which imports pandas

    if not (groups := similar_groups(labels)):
        return ()
    message = (
        f"Some labels of the {role} differ only in case, spaces or type, "
        f"{describe_groups(groups)}. They count as separate {role}, so if they mean the same, "
        "every SE may be too small. Give them one spelling and one type, for example with "
        f"{_ONE_SPELLING}."
    )
    return (Finding("similar_labels", message),)


def check_factors(factors: list[Factor], n_rows: int, names: list[str]) -> Iterator[Finding]:
    """`names` are those of the parameters, or of whatever the findings' masks should select."""
    for factor in factors:
        from skboot._data.labels import describe_groups, similar_groups

        about = is_dummy_of(factor, names)
        if len(factor.dummies) >= _DUMMIES_WORTH_ABSORBING:
            yield Finding(
                None,
                f"{factor.name!r} has {len(factor.dummies):,} dummies. If you don't need their "
                "coefficients, a linear or Poisson model is far quicker with them absorbed: use "
                f"FixedEffects, or a formula that ends in '| {factor.name}'.",
            )
        if suspicion := numbers_as_text(factor) or _like_an_id(factor, n_rows):
            yield Finding("suspect_column", suspicion, about=about)
        elif groups := similar_groups(np.array(factor.levels, dtype=object)):
            yield Finding(
                "similar_labels",
                f"Some levels of the column {factor.name!r} differ only in case, spaces or type, "
                f"{describe_groups(groups)}. They are encoded as separate levels. If they mean "
                f"the same, give them one spelling, for example with {_ONE_SPELLING}.",
                about=about,
            )


def is_dummy_of(factor: Factor, names: list[str]) -> Any:
    """The mask of the names that are the factor's dummies, behind any "step__" or "class:"."""
    dummies = set(factor.dummies)

    def endings(name: str) -> Iterator[str]:
        yield name
        for mark in ("__", ":"):
            if mark in name:
                yield from endings(name.partition(mark)[2])

    return np.array([not dummies.isdisjoint(endings(name)) for name in names], dtype=bool)


def numbers_as_text(factor: Factor) -> str | None:
    """The warning's text, if a few stray values turned a column of numbers into text."""
    import pandas as pd

    texts = pd.Series([level for level in factor.levels if isinstance(level, str)], dtype=object)
    if texts.str.match(r"0\d").any():  # leading zeros show codes, such as ZIP codes
        return None
    ends_trimmed = texts.str.strip("<>=+ ")  # "13+" is a top category, and no stray
    strays = texts[pd.to_numeric(ends_trimmed, errors="coerce").isna()].tolist()
    n_numbers, n_levels = len(texts) - len(strays), len(factor.levels)
    if n_numbers >= _FEWEST_NUMBERS_AS_TEXT and (
        0 < len(strays) <= _LARGEST_SHARE_OF_STRAY_LEVELS * len(texts)
    ):
        shown = ", ".join(map(repr, strays[:_STRAY_LEVELS_SHOWN]))
        return (
            f"The column {factor.name!r} holds numbers as text, because of {shown}. It was encoded "
            f"as {n_levels:,} levels, and not used as a number. Convert it with "
            "pd.to_numeric(column, errors='coerce') and drop or fill the gaps. If its values are "
            "codes, ignore this warning, or give them a prefix to end it."
        )
    return None


def _like_an_id(factor: Factor, n_rows: int) -> str | None:
    n_levels = len(factor.levels)
    if n_levels - factor.n_pooled > max(_LEVELS_PER_ROW_OF_AN_ID * n_rows, _FEWEST_LEVELS_OF_AN_ID):
        return (
            f"The column {factor.name!r} looks like an id or a measurement: it was encoded as "
            f"{n_levels:,} levels for {n_rows:,} rows, such as {factor.levels[0]!r}. Leave an id "
            "out, and pass a measurement to the model as a number."
        )
    return None
