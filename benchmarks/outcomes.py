"""Lists of outcomes, in a simulated safety study at three sites and ε = 5. docs/outcomes.md has the figures.

Usage: python benchmarks/outcomes.py noise | time | coverage [PATIENTS STUDIES]
       python benchmarks/outcomes.py calibration [PATIENTS STUDIES CONTROLS]
`time` needs Linux, and for the peer Rscript with survival.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit
from run import COMMAND, once
from safety import HORIZON, LIST, Study
from scipy.stats import norm

from secure_fedcr.method.noisy import pooled, trial
from secure_fedcr.plan import Plan
from secure_fedcr.reading.site_file import read_site

COXPH = """
library(survival)
rows <- do.call(rbind, lapply(commandArgs(TRUE), function(f) cbind(read.csv(f, colClasses = "numeric"), site = f)))
score <- fitted(glm(exposed ~ age + female + site, binomial, rows))
weight <- ifelse(rows$exposed == 1, 1 - score, score)
end <- pmin(rows$days, 365)
for (name in grep("^(outcome|control)_", names(rows), value = TRUE)) {
  day <- rows[[name]]
  event <- !is.na(day) & day <= end
  print(coxph(Surv(ifelse(event, day, end), event) ~ rows$exposed, weights = weight, subset = is.na(day) | day > 0,
              ties = "breslow", robust = TRUE))
}
"""


def tables(study, rng, patients):
    return [study.patients(rng, patients * share // 10) for share in (5, 3, 2)]


def read(plan, frames):
    return [read_site(frame, plan).rows for frame in frames]


def at_horizon(result, quantity, arm):
    wanted = (quantity, result.plan.causes[0], arm, HORIZON)
    return next(row for row in result.estimates if (row.quantity, row.cause, row.arm, row.time) == wanted)


def noise_variance(result):
    row = at_horizon(result, "cif", "difference")
    return row.se**2 - row.se_known_weights**2


def apart(study, names, frames, rng):
    """Each outcome as a variant of its own. All share the main model, which is the kindest way to divide the budget."""
    outcome = {"censored": [0], "causes": {"event": [2], "death": [1]}}
    variants = {name: {"time": {"column": f"t_{name}"}, "outcome": outcome | {"column": f"s_{name}"}} for name in names}
    plan = Plan.model_validate(study.keys() | {"variants": variants, "data": {"missing": "drop"}})

    def recoded(frame):
        times = {f"t_{name}": np.fmin(frame[name], frame.days).where(~(frame[name] <= 0)) for name in names}
        codes = {f"s_{name}": np.where(frame[name] <= frame.days, 2, frame.died).astype(np.int8) for name in names}
        return pd.concat([frame.iloc[:, :5], pd.DataFrame(times | codes)], axis=1)

    return trial.simulated(plan, read(plan, map(recoded, frames)), rng).variants


def noise():
    study, rng = Study.of(), np.random.default_rng(0)
    for patients in (10_000, 100_000, 300_000):
        sites = read(plan := study.plan(), frames := tables(study, rng, patients))
        result, exact = trial.simulated(plan, sites, rng), pooled.analyse(plan, sites)
        print(f"{patients:,} patients. Lost:", [f"{own.kind} {own.share:.1%}" for own in result.lists[LIST].lost])
        ours, theirs = result.outcomes_frame(), exact.outcomes_frame()
        widths = pd.DataFrame(
            {
                "risk difference": (ours.difference_upper - ours.difference_lower)
                / (theirs.difference_upper - theirs.difference_lower),
                "log hazard ratio": (np.log(ours.upper / ours.lower) / np.log(theirs.upper / theirs.lower)).fillna(
                    np.inf
                ),
            }
        )
        print("  Median width over pooled's:", widths.groupby(ours.control).median().round(2), sep="\n")
        for kind in (study.outcomes, study.controls) if patients == 300_000 else ():
            listed = [noise_variance(result.variants[f"{LIST}: {name}"]) for name in kind]
            for names in (study.outcomes | study.controls, kind):
                alone = apart(study, names, frames, rng)
                shares = np.divide(listed, [noise_variance(alone[name]) for name in kind])
                print(
                    f"  {len(kind)} of the list: the noise's variance over that in a plan of {len(names)} variants is "
                    f"{np.median(shares):.3f}, and at most {shares.max():.3f}"
                )


def coverage(patients=10_000, studies=100):
    """Of the outcomes with 20 events or more in each arm. What is withheld is counted apart."""
    study, rng, found = Study.of(controls=10), np.random.default_rng(1), []
    plan, truths = study.plan(), {name: study.truth(name) for name in study.outcomes}
    for _ in range(studies):
        whole = pd.concat(frames := tables(study, rng, patients), ignore_index=True)
        result = trial.simulated(plan, read(plan, frames), rng)
        for name, truth in truths.items():
            events = whole[name].between(1, np.minimum(whole.days, HORIZON)).groupby(whole.exposed).sum().min()
            own = result.variants[f"{LIST}: {name}"]
            rows = {
                "hazard ratio": (own.hazards[0], np.exp(truth.log_ratio)),
                "risk, exposed": (at_horizon(own, "cif", "exposed"), truth.risk[1]),
                "risk, control": (at_horizon(own, "cif", "control"), truth.risk[0]),
                "risk difference": (at_horizon(own, "cif", "difference"), truth.risk[1] - truth.risk[0]),
                "time lost, exposed": (at_horizon(own, "rmtl", "exposed"), truth.lost[1]),
                "difference in time lost": (at_horizon(own, "rmtl", "difference"), truth.lost[1] - truth.lost[0]),
            }
            for what, (row, true) in rows.items() if events >= 20 else ():
                given = row.basis != "withheld"
                covers = row.lower <= true <= row.upper if given else np.nan
                found.append({"what": what, "given": given, "covers": 1.0 * covers, "20 to 39": events < 40})
    table = pd.DataFrame(found)
    for part in filter(len, (table, table[table["20 to 39"]])):
        print(f"{patients:,} patients, {studies} studies, {len(part) // 6} outcomes:")
        print(part.groupby("what", sort=False)[["given", "covers"]].mean().round(3))


def calibration(patients=100_000, studies=40, controls=100):
    """Each study draws each column's own confounding afresh."""
    rng, found = np.random.default_rng(2), []
    for _ in range(studies):
        study = Study.of(controls=controls, confounded=rng)
        result = trial.simulated(plan := study.plan(), read(plan, tables(study, rng, patients)), rng)
        null, rows = result.lists[LIST].null, (row for row in result.outcomes if row.se and not row.control)
        for row in rows if null else ():
            true, z = study.outcomes[row.outcome].ratio, (row.log_ratio - null.mean) / np.hypot(null.sd, row.se)
            rejects = {"plain": row.p_value, "null as known": 2 * norm.sf(abs(z)), "calibrated": row.calibrated_p}
            found.append({"true ratio": true} | {name: p_value < 0.05 for name, p_value in rejects.items()})
            found[-1] |= {"covers": row.calibrated_lower <= true <= row.calibrated_upper, "mean": null.mean}
    print(f"{patients:,} patients, {controls} controls, {studies} studies: {len(found)} tests. The share that reject:")
    if found:
        print(pd.DataFrame(found).groupby("true ratio").mean().round(3))


def time():
    """The whole protocol and its report, from CSV files, as one process."""
    for patients, outcomes, controls in ((300_000, 40, 100), (600_000, 40, 100), (300_000, 80, 200)):
        study = Study.of(outcomes, controls)
        with tempfile.TemporaryDirectory() as name:
            (plan := Path(name, "plan.toml")).write_text(tomlkit.dumps(study.keys()))
            files = [Path(name, f"site-{i}.csv") for i in range(3)]
            for path, frame in zip(files, tables(study, np.random.default_rng(0), patients), strict=True):
                frame.to_csv(path, index=False, float_format="%.0f")
            commands = {"secure-fedcr run": [COMMAND, "run", plan, *files, "--out", Path(name, "out")]}
            if shutil.which("Rscript") and (patients, outcomes) == (300_000, 40):
                Path(name, "peer.R").write_text(COXPH)
                commands["R's coxph"] = ["Rscript", Path(name, "peer.R"), *files]
            for what, command in commands.items():
                before, (seconds, memory) = sum(os.times()[2:4]), once(*command)
                cost = f"{seconds:.1f} s, {sum(os.times()[2:4]) - before:.1f} s of processor time, {memory:,.0f} MB"
                print(f"{patients:,} × {outcomes + controls}, {what}: {cost}", flush=True)


if __name__ == "__main__":
    {own.__name__: own for own in (noise, coverage, calibration, time)}[sys.argv[1]](*map(int, sys.argv[2:]))
