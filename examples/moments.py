"""Four statistics as functions of means, each with its standard error."""

import numpy as np

from skboot import BootstrapSE, MomentEstimator

mean = MomentEstimator(lambda X, y: X[:, 0])
skewness = MomentEstimator(
    lambda X, y: X[:, :1] ** [1, 2, 3],
    lambda m: (m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3) / (m[1] - m[0] ** 2) ** 1.5,
)
# The lift in revenue per session of an A/B test: X holds each user's totals, y the arm.
lift = MomentEstimator(
    lambda X, y: np.column_stack([X * (y == 1)[:, None], X * (y == 0)[:, None]]),
    lambda m: (m[0] / m[1]) / (m[2] / m[3]) - 1,
)


def complete_pairs(X, y):
    a, b = np.nan_to_num(X).T
    return (
        np.column_stack([np.ones(len(X)), a, b, a * a, b * b, a * b]) * ~np.isnan(X).any(1)[:, None]
    )


def pearson(means):
    a, b, aa, bb, ab = means[1:] / means[0]
    return (ab - a * b) / np.sqrt((aa - a * a) * (bb - b * b))


correlation = MomentEstimator(complete_pairs, pearson)


def cases(n_rows=200_000):
    """Each estimator with simulated data."""
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n_rows)
    arm, sessions = rng.integers(2, size=n_rows), 1 + rng.poisson(3, n_rows)
    users = np.column_stack([rng.gamma(sessions) * (1 + 0.02 * arm), sessions])
    return {
        "mean": (mean, normal, None),
        "skewness": (skewness, normal, None),
        "lift": (lift, users, arm),
        "correlation": (
            correlation,
            np.where(rng.random(normal.shape) < 0.2, np.nan, normal),
            None,
        ),
    }


if __name__ == "__main__":
    for name, (estimator, X, y) in cases().items():
        model = BootstrapSE(estimator, random_state=0).fit(X, y)
        print(f"{name:12}{model.coef_[0]:8.4f}  (SE {model.coef_se_[0]:.4f})")
