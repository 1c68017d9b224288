"""How far `aggregate` is from the pooled analysis on cohorts in R's survival package, each dealt to six sites.

Usage: python benchmarks/cohorts.py      (it needs Rscript with survival)
"""

import io
import subprocess

import numpy as np
import pandas as pd

import secure_fedcr as fedcr

SHARES = np.array([8, 5, 4, 3, 2, 1])
# R expressions for the rows, the days, the outcome (0 is censored) and the exposure; report times; covariates.
COHORTS = {
    "veteran": ("time, status, trt == 2", [30, 60], {"karno": [0, 100], "age": [18, 100]}),
    "pbc": ("time, status, age > 50", [730, 1825, 2920], {"bili": [0, 40], "albumin": [1, 6]}),
    "myeloid": (
        "pmin(futime, txtime, rltime, na.rm = TRUE), ifelse(is.na(txtime) & is.na(rltime), 3 * death, "
        "ifelse(is.na(rltime) | (!is.na(txtime) & txtime <= rltime), 1, 2)), trt == 'B'",
        [180, 365, 730],
        {"sex": None},
    ),
    "gbsg": ("rfstime, status, hormon == 1", [365, 1095, 1825], {"age": [18, 90], "meno": None, "nodes": [0, 60]}),
    "nwtco": ("edrel, rel, histol == 2", [365, 1095, 3650], {"stage": None, "age": [0, 200], "instit": None}),
    "flchain": (
        "futime, death * (1 + (chapter %in% 'Neoplasms')), flc.grp >= 9",
        [365, 1825, 3650],
        {"age": [50, 105], "sex": None, "creatinine": [0, 20]},
    ),
    "nafld1": ("futime, status, male == 1", [1000, 3000, 5000], {"age": [18, 100], "bmi": [5, 100]}),
}


def distances(name: str, columns: str, report: list[int], covariates: dict[str, list[int] | None]) -> str:
    code = f"write.csv(na.omit(with(survival::{name}, data.frame({columns}, {', '.join(covariates)}))), row.names = F)"
    text = subprocess.check_output(["Rscript", "-e", code], text=True)
    rows = pd.read_csv(io.StringIO(text), header=0, names=["days", "outcome", "exposed", *covariates])
    causes = {f"cause {j}": [j] for j in range(1, rows.outcome.max() + 1)}
    plan = fedcr.Plan.model_validate(
        {
            "name": name,
            "time": {"column": "days", "unit": "days", "resolution": 1, "report": report},
            "outcome": {"column": "outcome", "censored": [0], "causes": causes},
            "exposure": {"column": "exposed", "exposed": [1], "control": [0]},
            "covariates": {
                key: {"range": ends} if ends else {"levels": rows[key].unique().tolist()}
                for key, ends in covariates.items()
            },
        }
    )
    site = np.random.default_rng(0).choice(len(SHARES), len(rows), p=SHARES / SHARES.sum())
    sites = [table for _, table in rows.groupby(site)]
    private, pooled = (
        run(plan, sites).estimates_frame().query("arm != 'ratio'") for run in (fedcr.run_study, fedcr.run_pooled)
    )
    gaps = (
        ((private.estimate - pooled.estimate).abs() / pooled.se).groupby(private.basis).agg(["median", "max"]).dropna()
    )
    return f"{len(rows)} patients; " + "; ".join(f"{basis} {a:.3f} / {b:.2f}" for basis, (a, b) in gaps.iterrows())


if __name__ == "__main__":
    print("Distance from the pooled estimate in its standard errors: median / largest")
    for cohort, settings in COHORTS.items():
        print(f"{cohort}: {distances(cohort, *settings)}", flush=True)
