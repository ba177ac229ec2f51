"""Random tables, Parquet files and pipelines, for the comparison of disk with memory."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

N_ROWS = 1600
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMBERS = [*INTEGERS, "float16", "float32", "float64", "decimal", "bool"]
TIMES = ["date", "timestamp[ms]", "timestamp[ns]", "zoned", "time", "duration[us]"]
TEXTS = ["string", "large_string", "categorical", "ordered", "binary"]
NULLABLE = {
    pa.bool_(): pd.BooleanDtype(),
    **{
        pa.type_for_alias(t): pd.api.types.pandas_dtype(t.title().replace("Ui", "UI"))
        for t in INTEGERS
    },
}


def pick(rng, *options):
    return options[rng.integers(len(options))]


def column_of(kind, codes, is_label=False):
    """One value of this type for each code. Labels are so large that floats would merge them."""
    if kind in INTEGERS:
        top = np.iinfo(kind).max
        return pa.array([top - int(c) if is_label else int(c) for c in codes], kind)
    if kind.startswith("float"):
        return pa.array((codes if is_label else codes / 10).astype(kind))
    if kind == "decimal":
        values = [Decimal(f"{10**30 * is_label + int(c)}.25") for c in codes]
        return pa.array(values, pa.decimal128(38, 2))
    if kind == "bool":
        return pa.array(codes % 2 == 1)
    if kind == "date":
        return pa.array(
            [
                datetime.date(1500 if is_label else 2020, 1, 1) + datetime.timedelta(int(c))
                for c in codes
            ]
        )
    if kind == "time":
        return pa.array([datetime.time(int(c) // 60, int(c) % 60) for c in codes])
    if kind in TIMES:
        own = {"zoned": pa.timestamp("us", "Europe/Paris"), "duration[us]": pa.duration("us")}
        return pa.array(codes.astype(np.int64) + 10**12, own.get(kind) or pa.type_for_alias(kind))
    texts = [f"level {chr(122 - c % 26)}{c // 26}" for c in codes]
    return pa.array(texts, "string" if kind in ("categorical", "ordered") else kind)


@dataclass
class Table:
    arrow: pa.Table
    kinds: dict
    numbers: list  # the features that a scaler can take
    levels: list  # those for an encoder
    gappy: set


def draw_table(rng, n_classes):
    """Rare levels and gaps lie together, so that only one file may have them."""
    columns, kinds, signal, gappy = {}, {}, rng.normal(size=N_ROWS), set()
    numbers = [f"n{i}" for i in range(rng.integers(1, 3))]
    levels = [f"c{i}" for i in range(rng.integers(1, 3))]
    for name in rng.permutation([*numbers, *levels, "unused"]).tolist():
        if name in numbers:
            kinds[name], codes = pick(rng, *NUMBERS), rng.binomial(20, 0.5, N_ROWS)
        else:
            kinds[name] = pick(rng, *pick(rng, NUMBERS, TIMES, TEXTS, TEXTS))
            tied = rng.permutation(np.arange(N_ROWS) % 4)
            codes = pick(rng, tied, rng.choice(4, N_ROWS, p=[0.15, 0.45, 0.3, 0.1]))
            if rng.random() < 0.5:
                codes[rng.integers(N_ROWS - 60) :][:60] = 4
        signal += np.sin(codes)
        is_gap = np.zeros(N_ROWS, bool)
        if rng.random() < 0.45:
            gappy.add(name)
            is_gap[
                pick(rng, slice(70), slice(-70, None), slice(None, None, 9), slice(-500, None))
            ] = True
        columns[name] = column_of(kinds[name], codes).take(pa.array(np.arange(N_ROWS), mask=is_gap))
    if n_classes:
        usable = [*INTEGERS, "float32", "float64", *TEXTS[:4]] + ["bool"] * 3 * (n_classes == 2)
        kinds["y"] = pick(rng, *usable)
        codes = np.digitize(signal, np.quantile(signal, np.arange(1, n_classes) / n_classes))
        codes = np.where(rng.random(N_ROWS) < 0.3, rng.integers(n_classes, size=N_ROWS), codes)
        codes *= 10 if kinds["y"].startswith("float") else 1
    else:
        kinds["y"], codes = pick(rng, *NUMBERS), np.rint(40 + 4 * signal).clip(0, 120).astype(int)
    columns["y"] = column_of(kinds["y"], codes)
    for name in ("g", "h"):
        kinds[name] = pick(rng, *(kind for kind in NUMBERS + TIMES + TEXTS if kind != "bool"))
        columns[name] = column_of(
            kinds[name], rng.integers(rng.integers(80, 120), size=N_ROWS), True
        )
    kinds["w"] = pick(rng, "int8", "float32", "float64", "decimal")
    columns["w"] = column_of(
        kinds["w"], rng.integers(3, 6, N_ROWS) * (rng.random(N_ROWS) > pick(rng, 0, 0.1))
    )
    table = pa.table(columns)
    if rng.random() < 0.4:
        table = table.take(np.argsort(pick(rng, signal, codes), kind="stable"))
    return Table(table, kinds, numbers, levels, gappy)


def write_files(rng, table, folder):
    """Write 2 to 4 files and perhaps an empty one, through Arrow or through pandas' own types."""
    cuts = [
        0,
        *sorted(rng.choice(np.arange(1, 8) * 200, rng.integers(1, 4), replace=False)),
        N_ROWS,
    ]
    if rng.random() < 0.3:
        cuts.insert(place := rng.integers(len(cuts)), cuts[place])
    is_nullable, whole = rng.random() < 0.4, table.arrow
    for name, kind in table.kinds.items():
        if kind == "ordered":  # every file declares all levels, in an order that isn't sorted
            encoded = whole[name].combine_chunks().dictionary_encode()
            encoded = pa.DictionaryArray.from_arrays(
                encoded.indices, encoded.dictionary, ordered=True
            )
            whole = whole.set_column(whole.schema.get_field_index(name), name, encoded)
    for number, (start, stop) in enumerate(pairwise(cuts)):
        part = whole.slice(start, stop - start)
        for name, kind in table.kinds.items():
            if kind == "categorical":  # each file has its own levels
                place = part.schema.get_field_index(name)
                part = part.set_column(place, name, part[name].dictionary_encode())
        if is_nullable:
            described = pa.Table.from_pandas(
                whole.to_pandas(types_mapper=NULLABLE.get), preserve_index=False
            )
            part = part.replace_schema_metadata(described.schema.metadata)
        pq.write_table(part, folder / f"{number}.parquet")


def draw_scaler(rng):
    def flag():
        return pick(rng, True, False, np.True_)

    return pick(
        rng,
        pre.StandardScaler(copy=flag(), with_mean=flag(), with_std=flag()),
        pre.StandardScaler(),
        pre.MinMaxScaler(
            pick(rng, (0, 1), (np.float32(-1), np.int64(2))), copy=flag(), clip=flag()
        ),
        pre.MaxAbsScaler(copy=flag()),
        pre.RobustScaler(
            with_centering=flag(),
            with_scaling=flag(),
            quantile_range=(10, 90),
            unit_variance=flag(),
        ),
        pre.FunctionTransformer(as_floats, feature_names_out="one-to-one"),
    )


def as_floats(X):
    return np.asarray(X, dtype=float) / 2


def draw_imputer(rng, for_levels, has_gaps):
    strategies = ["most_frequent", "constant"] + ["mean", "median", np.max] * (not for_levels)
    markers = (
        [np.nan, np.nan, pd.NA, None][: 3 + for_levels] if has_gaps else [np.nan, 10, np.int64(1)]
    )
    return SimpleImputer(
        missing_values=pick(rng, *markers),
        strategy=pick(rng, *strategies),
        fill_value=None if for_levels else pick(rng, None, 3, np.int8(2)),
        copy=pick(rng, True, False),
        add_indicator=pick(rng, True, False),
        keep_empty_features=pick(rng, True, False),
    )


def named_by_repr(name, level):
    return f"{name}={level!r}"


def draw_encoder(rng, is_sparse, categories):
    shared = {
        "categories": categories or "auto",
        "dtype": pick(rng, np.float64, np.float32),
        "min_frequency": pick(
            rng, None, None, None, 100, np.int64(250), 0.2, np.float64(0.06), 400, 0.3
        ),
        "max_categories": pick(rng, None, None, None, 2, np.int64(3), 4, 9),
    }
    if rng.random() < 0.3:
        unknown = pick(
            rng, {}, {"handle_unknown": "use_encoded_value", "unknown_value": np.int64(-2)}
        )
        return pre.OrdinalEncoder(encoded_missing_value=-1, **shared, **unknown)
    return pre.OneHotEncoder(
        drop=pick(rng, "first", "first", "first", "if_binary", None),
        sparse_output=is_sparse,
        handle_unknown=pick(rng, "error", "ignore", "infrequent_if_exist", "warn"),
        feature_name_combiner=pick(rng, "concat", "concat", named_by_repr),
        **shared | {"dtype": pick(rng, shared["dtype"], np.int8)},
    )


def draw_key(rng, names, columns, is_pandas):
    positions = [columns.index(name) for name in names]
    keys = [names, names, positions, [p - len(columns) for p in positions], np.array(positions)]
    keys += [[name in names for name in columns], lambda X: names]
    if len(names) == 1:
        keys += [slice(positions[0], positions[0] + 1), slice(names[0], names[0])]
    if is_pandas:
        keys.append(make_column_selector("|".join(names), dtype_exclude="complex"))
    return pick(rng, *keys)


def draw_steps(rng, table, X):
    """X is the table's features in memory, from which an encoder's categories may be listed."""
    output, columns = pick(rng, None, None, None, "pandas", "polars"), list(X.columns)
    for_numbers, for_levels = [draw_scaler(rng)], []
    if (has_gaps := bool(table.gappy & {*table.numbers})) or rng.random() < 0.3:
        for_numbers.insert(pick(rng, 0, 0, 1), draw_imputer(rng, False, has_gaps))
    categories = None
    if rng.random() < 0.3:
        for_levels.append(draw_imputer(rng, True, True))
    elif rng.random() < 0.3:
        try:
            categories = [c.tolist() for c in pre.OneHotEncoder().fit(X[table.levels]).categories_]
        except (TypeError, ValueError):
            categories = None
    for_levels.append(draw_encoder(rng, output is None and rng.random() < 0.6, categories))
    is_pandas = isinstance(X, pd.DataFrame)
    branches = [
        (
            name,
            make_pipeline(*steps) if steps[1:] else steps[0],
            draw_key(rng, own, columns, is_pandas),
        )
        for name, steps, own in (("a", for_numbers, table.numbers), ("b", for_levels, table.levels))
    ]
    if not has_gaps and rng.random() < 0.15:
        branches[0] = ("a", "passthrough", branches[0][2])
    remainder = "drop"
    if rng.random() < 0.3:
        remainder, branches[0] = branches[0][1], ("unused", "drop", ["unused"])
    encode = ColumnTransformer(
        branches[:: pick(rng, 1, -1)] + [("none", pre.StandardScaler(), [])] * pick(rng, 0, 1),
        remainder=remainder,
        sparse_threshold=pick(rng, 0, np.float64(1)),
        n_jobs=pick(rng, None, 1),
        transformer_weights=pick(rng, None, None, None, {"b": np.float64(3)}),
        verbose_feature_names_out=pick(rng, True, False, "{feature_name} by {transformer_name}"),
    )
    steps = [encode] + [pre.MaxAbsScaler()] * (rng.random() < 0.2)
    return [step.set_output(transform=output) for step in steps] if output else steps
