"""The plug-in protocol of the package maketables, whose `ETable` shows models side by side."""

from typing import Any

from skboot._records import Diagnostics

_COLUMNS = {"coef": "b", "std_err": "se", "z": "t", "p_value": "p"}
_ENDS = {"ci_lower": "ci95l", "ci_upper": "ci95u"}


class MaketablesPlugin:
    diagnostics_: Diagnostics
    _stored_: dict[str, Any]
    summary_frame: Any

    @property
    def __maketables_coef_table__(self) -> Any:
        frame = self.summary_frame().drop(columns="mc_error")
        return frame.rename(columns=_COLUMNS | _ENDS, index={"intercept": "Intercept"})

    @property
    def __maketables_depvar__(self) -> str:
        return self._stored_.get("target") or "y"

    def __maketables_stat__(self, key: str) -> Any:
        ways, unit = self._stored_["ways"], self.diagnostics_.unit
        method = "jackknife" if ways[0].get("is_jackknife") else "bootstrap"
        se_type = f"{'two-way ' * (len(ways) > 1)}{unit} {method}"
        return {"N": self.diagnostics_.n_rows, "se_type": se_type}.get(key)

    __maketables_default_stat_keys__ = ["N", "se_type"]  # noqa: RUF012 (it must be a list)
