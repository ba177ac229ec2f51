"""Arguments that name columns give what the columns themselves give."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline

from skboot import BootstrapSE
from tests.support import errors, fit, regression

X, y = regression(900, 2)
ROW = np.arange(900)
TABLE = pd.DataFrame(X, columns=["a", "b"]).assign(
    price=y, w=1.0 + ROW % 3, firm=[f"f{i}" for i in ROW % 60], year=ROW // 60, region=ROW % 2
)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "names",
    [
        {"sample_weight": "w", "clusters": "firm", "strata": "region"},
        {"clusters": ["firm", "year"]},
    ],
)
@pytest.mark.filterwarnings("ignore:The model was fitted with sample_weight")
def test_names_give_what_the_columns_give(container, names):
    used = ["a", "b", "price", *np.hstack(list(names.values())).tolist()]
    table = container(TABLE[used].to_dict("list"))
    before = pickle.dumps(table)
    model = pickle.loads(pickle.dumps(fit(None, table, "price", **names)))
    expected = fit(None, TABLE[["a", "b"]], y, **{role: TABLE[key] for role, key in names.items()})
    assert_allclose(errors(model), errors(expected))
    assert list(model.feature_names_in_) == ["a", "b"]
    assert "Target:    price" in str(model.summary())
    for method in ("predict", "predict_se", "marginal_effects"):
        for rows in (table, table[["a", "b"]]):
            assert_allclose(
                getattr(model, method)(rows), getattr(expected, method)(TABLE[["a", "b"]])
            )
    assert model.score(table, "price") == pytest.approx(expected.score(TABLE[["a", "b"]], y))
    assert pickle.dumps(table) == before


@pytest.mark.parametrize("routing", [False, True])
def test_in_searches_and_cross_validation(routing):
    table, quick = TABLE[["a", "b", "firm"]], BootstrapSE(Ridge(), rtol=0.1, random_state=0)
    with sklearn.config_context(enable_metadata_routing=routing):
        folds = cross_validate(
            quick, table, y, params={"clusters": "firm"}, cv=2, return_estimator=True
        )
        outer = GridSearchCV(quick, {"estimator__alpha": [1, 9]}, cv=2).fit(
            table, y, clusters="firm"
        )
        inner = BootstrapSE(GridSearchCV(Ridge(), {"alpha": [1, 9]}, cv=GroupKFold(2)), rtol=0.1)
        inner.fit(TABLE[["a", "b", "firm", "price"]], "price", clusters="firm", groups="firm")
    assert (folds["test_score"] > 0).all()
    for model in (*folds["estimator"], outer.best_estimator_, inner):
        assert (model.diagnostics_.n_units, model.n_features_in_) == (60, 2)


def test_bad_names():
    with pytest.raises(ValueError, match=r"clusters='frim' is not a column.*Did you mean 'firm'"):
        fit(None, TABLE, "price", clusters="frim")
    with pytest.raises(ValueError, match="not a data frame"):
        fit(None, X, "price")
    with pytest.raises(ValueError, match=r"column 'price'\) holds missing values"):
        fit(None, TABLE[["a", "price"]].assign(price=np.where(ROW, y, np.nan)), "price")
    needs_it = make_pipeline(make_column_transformer(("passthrough", ["a", "year"])), Ridge())
    with pytest.raises(ValueError, match="copy under another name"):
        fit(needs_it, TABLE, "price", clusters="year")
