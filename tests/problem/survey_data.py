"""A small survey with replicate weights of each kind, and the SEs that R's survey gives for it.

`python -m tests.problem.survey_data` prints those figures again, where R and survey are installed.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

N_STRATA = 15


def _uniform(size, stream):
    """Evenly spread numbers that don't depend on any library's random generator."""
    return (np.arange(1, size + 1) ** 2 * np.sqrt([2, 3, 5, 7, 11, 13][stream])) % 1


def survey():
    """600 rows in 30 clusters, two in each stratum."""
    x, z, noise, weight, chance = (_uniform(600, stream) for stream in range(5))
    cluster = np.arange(600) // 20
    y = 1 + x + 2 * z + (noise - 0.5) * (1 + x) + 0.3 * np.sin(cluster)
    table = pd.DataFrame({"x": x, "z": z, "y": y, "w": 20 + 100 * weight**2, "cluster": cluster})
    return table.assign(
        event=1 * (chance < 1 / (1 + np.exp(2.5 - y))),
        stratum=cluster // 2,
        site=cluster // 10,  # a coarser kind of strata; the first was sampled whole
        rows=np.array([200, 260, 2000])[cluster // 10],
        clusters=np.array([10, 14, 100])[cluster // 10],
    )


def replicate_weights(table, kind):
    cluster, stratum = table["cluster"].to_numpy(), table["stratum"].to_numpy()
    signs = hadamard(16)[1:][stratum] * (2 * (cluster % 2) - 1)[:, None]
    rows = hadamard(32)[1:]
    factors = {
        "brr": 1 + signs,
        "fay": 1 + signs / 2,
        "jk1": (cluster[:, None] != np.arange(30)) * 30 / 29,
        "jk2": 1 + (stratum[:, None] == np.arange(N_STRATA)) * (2 * (cluster % 2) - 1)[:, None],
        # Steps of 0.6 in place of the usual 0.35 make some weights negative, as the ACS's are.
        "sdr": 1 + 0.6 * (rows[cluster] - rows[cluster + 1]),
        "bootstrap": 2.0 * (_uniform(600, 5).reshape(30, 20) < 0.5)[cluster],
    }
    return factors[kind] * table[["w"]].to_numpy()


_R = """
suppressMessages(library(survey))
d <- read.csv("table.csv")
tight <- glm.control(epsilon=1e-14, maxit=100)
show <- function(name, g, has_logit=TRUE) {
  se <- c(SE(svymean(~y, g)), SE(svyratio(~y, ~x, g)))
  if (has_logit) se <- c(se, SE(svyglm(y~x+z, g)),
    SE(svyglm(event~x+z, g, family=quasibinomial, control=tight)))
  else se <- c(se, SE(withReplicates(g, function(w, d) {
    X <- cbind(1, d$x, d$z); drop(solve(crossprod(X, w * X), crossprod(X, w * d$y))) })))
  cat(sprintf('"%s": (%d, [%s]),\\n', name, degf(g), paste(signif(se, 9), collapse=", ")))
}
types <- c(brr="BRR", fay="Fay", jk1="JK1", jk2="JK2", sdr="successive-difference",
  bootstrap="bootstrap")
for (kind in names(types)) {
  W <- read.csv(paste0(kind, ".csv"))
  show(kind, suppressWarnings(svrepdesign(data=d, repweights=W, weights=~w, type=types[[kind]],
    rho=if (kind == "fay") 0.5, scale=if (kind == "jk1") 29 / 30, mse=TRUE)), kind != "sdr")
}
show("rows", svydesign(~1, weights=~w, fpc=rep(1000, 600), data=d))
show("strata", svydesign(~1, strata=~site, weights=~w, fpc=~rows, data=d))
show("clusters", svydesign(~cluster, weights=~w, fpc=rep(50, 600), data=d))
show("both", svydesign(~cluster, strata=~site, weights=~w, fpc=~clusters, data=d))
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        survey().to_csv(Path(folder, "table.csv"), index=False)
        for kind in ("brr", "fay", "jk1", "jk2", "sdr", "bootstrap"):
            weights = pd.DataFrame(replicate_weights(survey(), kind))
            weights.to_csv(Path(folder, f"{kind}.csv"), index=False)
        subprocess.run(["Rscript", "-"], input=_R, text=True, cwd=folder, check=True)
