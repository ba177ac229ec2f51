"""Find labels that differ only in case, spaces or type, such as "Firm 7" and "firm 7 "."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skboot._typing import Array

# Of data on disk, this many labels are compared. If one label in 400 has a variant, which changes
# an SE by about 0.1%, the sample holds such a pair with a chance of 99%.
_SAMPLED_LABELS = 2000
_WHOLE_NUMBER = r"-?[0-9]{1,18}"  # any such number fits in 64 bits


def similar_groups(labels: Any) -> list[list[Any]]:
    """Return the groups of these distinct labels that differ only in case, spaces or type."""
    labels = pd.Index(labels, tupleize_cols=False)
    if labels.dtype.kind not in "OU" or len(labels) < 2:
        return []
    groups = defaultdict(list)
    is_suspect = _rough_keys(labels).duplicated(keep=False).to_numpy()
    for label in labels[is_suspect].tolist():
        groups[_key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1 and _are_alike(group)]


def _rough_keys(labels: pd.Index) -> pd.Series:
    """Text that is equal for all similar labels, and for a few others. It is quick to compute."""
    text = pd.Series(labels).astype(str).str.lower().str.replace("[\\s\u00a0]+", "", regex=True)
    return text.str.replace(r"^0*([0-9]+)(?:\.0+)?$", r"\1", regex=True)


def _key(label: Any) -> str:
    """A space between digits is kept, since "1 12" and "11 2" are different labels."""
    text = re.sub(r"(?<!\d) | (?!\d)", "", " ".join(str(label).lower().split()))
    return re.sub(r"^0*([0-9]+)(?:\.0+)?$", r"\1", text)


def _are_alike(group: list[Any]) -> bool:
    """The texts "07" and "007" may be two codes, but the number 7 beside either is a variant."""
    texts = [label.strip().partition(".")[0] for label in group if isinstance(label, str)]
    return len(set(texts)) < len(group) or not texts[0].isdigit()


def describe_groups(groups: list[list[Any]]) -> str:
    """Give an example and the count, as in "such as 7 and '7' (100 such groups)"."""
    first, second = (getattr(label, "item", lambda own=label: own)() for label in groups[0][:2])
    more = f" ({len(groups):,} such groups were found)" * (len(groups) > 1)
    return f"such as {first!r} and {second!r}{more}"


@dataclass(frozen=True)
class LabelSample:
    """Some of the distinct labels of data on disk, in which similar labels stay together.

    Similar labels share a hash, and the labels with the lowest hashes are kept. So the samples of
    two partitions merge into the sample of both.
    """

    hashes: Array
    labels: Array  # of objects

    @classmethod
    def of(cls, distinct: Array) -> "LabelSample":
        if distinct.dtype.kind in "fiu":
            distinct = distinct[distinct == np.rint(distinct)]
            return cls._lowest(pd.util.hash_array(distinct.astype(np.int64)), distinct)
        if distinct.dtype.kind not in "OU":
            return cls(np.empty(0, np.uint64), np.empty(0, object))
        keys = _rough_keys(pd.Index(distinct, tupleize_cols=False))
        is_whole = keys.str.fullmatch(_WHOLE_NUMBER).to_numpy(bool)
        hashes = np.empty(len(keys), np.uint64)
        hashes[is_whole] = pd.util.hash_array(keys[is_whole].astype(np.int64).to_numpy())
        hashes[~is_whole] = pd.util.hash_array(keys[~is_whole].to_numpy(object), categorize=False)
        return cls._lowest(hashes, distinct)

    @classmethod
    def _lowest(cls, hashes: Array, labels: Array) -> "LabelSample":
        kept = np.arange(hashes.size)
        if hashes.size > _SAMPLED_LABELS:
            kept = np.argpartition(hashes, _SAMPLED_LABELS)[:_SAMPLED_LABELS]
        kept = kept[np.argsort(hashes[kept], kind="stable")]
        return cls(hashes[kept], labels[kept].astype(object))

    def merged(self, other: "LabelSample") -> "LabelSample":
        labels = np.concatenate([self.labels, other.labels])
        is_new = ~pd.Index(labels, dtype=object, tupleize_cols=False).duplicated()
        return self._lowest(np.concatenate([self.hashes, other.hashes])[is_new], labels[is_new])


def merge_samples(
    first: dict[str, LabelSample], second: dict[str, LabelSample]
) -> dict[str, LabelSample]:
    return {key: sample.merged(second[key]) for key, sample in first.items()}
