"""The analyst's commands."""

import itertools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from protocol.errors import UsageError
from secure_fedcr.cli import terminal
from secure_fedcr.cli.terminal import MappingFile, expanded, progress, say, say_verdict, site_mapping, warn

if TYPE_CHECKING:
    from secure_fedcr.plan import Plan
    from secure_fedcr.result import Result
    from secure_fedcr.rows import Rows

PlanFile = Annotated[Path, typer.Argument(metavar="PLAN", help="The study's plan, a TOML file.")]
SiteFile = Annotated[Path, typer.Argument(metavar="FILE", help="A site's file, one row a patient.")]
SiteFiles = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One file for each site.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the results.")]
OwnMappings = Annotated[
    list[str] | None,
    typer.Option("--mapping-for", metavar="FILE=MAPPING", help="One file's own mapping. Repeat it for others."),
]


def _load(plan: Path) -> "Plan":
    from secure_fedcr.reading.plan_file import load_plan

    return load_plan(plan)


def _read(
    plan: "Plan", files: list[Path], mapping: Path | None, own: list[str] | None
) -> tuple[dict[str, "Rows"], list[str]]:
    from secure_fedcr import api

    pairs = [pair.rpartition("=") for pair in own or ()]
    if not all(file and path for file, _, path in pairs):
        raise UsageError("Give --mapping-for a site's file and its mapping, as in north.csv=north.toml.")
    mappings = {file: site_mapping(Path(path)) for file, _, path in pairs}
    warned: list[str] = []
    sites = api.read_sites(plan, expanded(files), site_mapping(mapping), warned.append, mappings)
    for warning in warned:
        warn(warning)
    return sites, warned


def _say_result(result: "Result") -> None:
    from secure_fedcr.report import outcomes
    from secure_fedcr.report.summary import cautions, finding
    from secure_fedcr.report.variants import caution
    from secure_fedcr.result import by_name

    say(finding(result))
    for name in result.lists:
        say(f"{name}. {outcomes.finding(result, name)}")
    for text in cautions(result):
        say(f"Note: {text}")
    for name, own in by_name(result).items():
        if name and (left := caution(own)):
            say(f"Note on {name!r}: {left}")
        for note in (note for note in own.notes if note.topic in ("covariate", "withheld", "method", "weights")):
            say(f"Note{name and f' on {name!r}'}: {note.text}")


def run(plan: PlanFile, files: SiteFiles, out: Out, mapping: MappingFile = None, own: OwnMappings = None) -> None:
    """Run the whole protocol here, with each file as one site.

    Example: secure-fedcr run plan.toml sites/*.csv --out results
    """
    from secure_fedcr.report.background import painting
    from secure_fedcr.workers import Worker

    with Worker(painting) as painter:  # first of all, since it loads matplotlib meanwhile
        from secure_fedcr import api
        from secure_fedcr.protection import protection_of
        from secure_fedcr.report import output
        from secure_fedcr.study.local import hosting

        output.require_new(out)
        protection_of(study := _load(plan))  # so that the host inherits its imports
        with Worker(hosting) as host:  # before pandas, whose threads would rule out a fork
            sites, warned = _read(study, files, mapping, own)
            with progress() as show:
                finished = api.play(study, sites, show, painter, host)
                show("report")
                output.write_folder(out, finished.files(warned))
    _say_result(finished.result)
    say_verdict(finished.report)
    say(f"Open {out / 'report.html'} and {out / 'audit.html'}. The numbers are in {out / 'estimates.csv'}.")
    raise typer.Exit(int(finished.report.verdict == "fail"))


def pooled(plan: PlanFile, files: SiteFiles, out: Out, mapping: MappingFile = None, own: OwnMappings = None) -> None:
    """Analyse all the rows together, with no protection.

    Example: secure-fedcr pooled plan.toml sites/*.csv --out pooled
    """
    from secure_fedcr.protection import protection_of
    from secure_fedcr.report import output

    output.require_new(out)
    sites, warned = _read(study := _load(plan), files, mapping, own)
    result = protection_of(study).pooled(study, list(sites.values()))
    output.write_folder(out, output.result_files(result, None, warnings=warned))
    _say_result(result)
    say(f"Open {out / 'report.html'}. It may show small counts and exact times.")


def _with_noise(plan: "Plan") -> "Plan":
    """The nearest noisy plan to an exact one."""
    keys = plan.model_dump()
    analysis = {key: value for key, value in keys["analysis"].items() if key not in ("regression", "max_weight")}
    changes = {"analysis": analysis | {"method": "noisy"}, "privacy": keys["privacy"] | {"epsilon": 5}}
    return plan.model_validate(keys | changes)


def rehearse(
    plan: PlanFile,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The rows that you hold. One file is enough.")],
    sizes: Annotated[
        str,
        typer.Option(metavar="N,N,…", help="How many patients you expect at each site, counting only the eligible."),
    ],
    repeats: Annotated[int | None, typer.Option(min=1, max=10_000, help="[default: 20, or fewer if large]")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV file for every value's shares.")] = None,
    write_plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a copy of the plan with the keys that are suggested.")
    ] = None,
    mapping: MappingFile = None,
    own: OwnMappings = None,
) -> None:
    """Before you propose, see what a plan would give and withhold.

    Example: secure-fedcr rehearse plan.toml patients.csv --sizes 3000,1200,400
    """
    from secure_fedcr.protection import protection_of
    from secure_fedcr.reading.plan_file import with_keys
    from secure_fedcr.report.tables import frame_csv
    from secure_fedcr.rows import concatenate
    from secure_fedcr.study.party import require_roster

    parts = sizes.replace(",", " ").split()
    if not 2 <= len(parts) <= 500 or not all(re.fullmatch(r"0|[1-9][0-9]{0,7}", part) for part in parts):
        raise UsageError(
            "Give --sizes a whole number for each of at least two sites, with no thousands mark: 3000,1200"
        )
    terminal.require_absent(out)
    terminal.require_absent(write_plan, "--write-plan")
    sites, _ = _read(study := _load(plan), files, mapping, own)
    if not (patients := len((rows := concatenate(list(sites.values()))).counted())):
        raise UsageError("The files hold no patients to rehearse with.")
    expected = list(map(int, parts))
    if study.privacy.epsilon:
        require_roster(study, len(expected))
    say(f"Each rehearsal has {sum(expected):,} eligible patients at {len(expected)} sites.")
    say(f"They are drawn from your {patients:,}, so they hold only as far as other sites' patients are like yours.")
    summary, table, keys = protection_of(study).rehearse(study, rows, expected, repeats)
    say(f"\n{summary}")
    if not study.noisy and len(expected) > study.privacy.colluding_sites:
        other = _with_noise(study)
        say(f'\nWith method = "noisy" instead{", and overlap weights" if other.weighted else ""}:')
        say(protection_of(other).rehearse(other, rows, expected, repeats)[0])
    if out:
        out.write_bytes(frame_csv(table))
    if write_plan:
        write_plan.write_text(with_keys(plan, keys), encoding="utf-8")
        say(f"Wrote {write_plan}, with {len(keys)} of its keys changed. Read it, and rehearse it too.")


def _draft_mapping(file: Path, plan: "Plan", mapping: Path | None, out: Path) -> None:
    """An earlier draft of that name is carried on, and a copy of it is kept for the sake of its comments."""
    from secure_fedcr.reading.draft_mapping import draft_mapping, load_draft

    earlier = load_draft(out) if out.exists() else site_mapping(None)  # so that no other kind of file is replaced
    text = draft_mapping(file, plan, load_draft(mapping) if mapping else earlier)
    if out.exists() and out.read_bytes() != text.encode():
        copy = next(path for n in itertools.count(1) if not (path := out.with_name(f"{out.name}.{n}")).exists())
        say(f"The earlier {out} is kept as {out.rename(copy)}.")
    out.write_bytes(text.encode())
    say(f"Wrote {out}. It quotes your file, so keep it here. Edit it, then check again with --mapping.")


def check(
    plan: PlanFile,
    file: SiteFile,
    mapping: MappingFile = None,
    draft_to: Annotated[
        Path | None,
        typer.Option(
            "--draft-mapping", metavar="FILE", help="Instead, draft a mapping for the names and codes that differ."
        ),
    ] = None,
) -> None:
    """Check a site's file against the plan. Nothing is sent.

    Example: secure-fedcr check plan.toml patients.csv
    """
    from secure_fedcr.protection import protection_of
    from secure_fedcr.reading.doubts import spreads
    from secure_fedcr.reading.site_file import read_site

    study = _load(plan)
    if draft_to:
        _draft_mapping(file, study, mapping, draft_to)
        return
    data = read_site(file, study, columns := site_mapping(mapping))
    for warning in data.warnings:
        warn(warning)
    rows = data.rows.counted()
    ended = rows.outcome[rows.tick <= study.horizon]
    outcomes = ", ".join(f"{name} {(ended == j).sum():,}" for j, name in enumerate(("censored", *study.causes)))
    say(f"{file} fits the plan: {len(rows):,} patients, {rows.exposed.sum():,} of them exposed.")
    say(f"By the horizon: {outcomes}. Followed beyond it: {len(rows) - len(ended):,}.")
    if study.criteria or data.ineligible:
        say(f"Rows left out as ineligible: {data.ineligible:,}.")
    say("\n  ".join(["Its codes were read so:", *map(str, data.meanings)]))
    if data.one_row_unchecked:
        say("Nothing shows whether each patient has only one row. To check that, name the `id` column in a mapping.")
    if lines := list(spreads(study, lambda own: (data if own is study else read_site(file, own, columns)).rows)):
        say("\n  ".join(["If a number is in another unit here, give the factor under [scale] in a mapping:", *lines]))
    for line in protection_of(study).check(study, data.rows, warn):
        say(line)
    say((f"Rows left out for missing values: {data.dropped:,}. " if data.dropped else "") + "These counts stay here.")


def draft(
    file: SiteFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Where to write it, instead of printing it.")] = None,
    mapping: MappingFile = None,
    method: Annotated[
        Literal["aggregate", "noisy"], typer.Option(help="One exact analysis, or any number with noise.")
    ] = "aggregate",
) -> None:
    """Draft a commented plan from a file's columns, for you to edit.

    Example: secure-fedcr draft patients.csv --out plan.toml
    """
    from secure_fedcr.reading.draft import draft_plan

    terminal.require_absent(out)
    text = draft_plan(file, site_mapping(mapping), noisy=method == "noisy")
    if out:
        with out.open("x", encoding="utf-8") as new:
            new.write(text)
    say(f"Wrote {out}. Edit it, then try it with `secure-fedcr check`." if out else text)


def simulate(
    out: Out = Path("simulation"),
    repeats: Annotated[int, typer.Option(min=2, max=100_000, help="For each scenario and hazard ratio.")] = 500,
    patients: Annotated[int, typer.Option(min=200, max=10_000_000, help="Over all sites.")] = 2000,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes.  [default: every core]")] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A, B, C, sites-differ, visits or tests.  [default: all]")
    ] = None,
) -> None:
    """Reproduce the paper's simulation study, and three scenarios more.

    Example: secure-fedcr simulate --repeats 20 --out quick-look
    """
    from secure_fedcr.report import output
    from secure_fedcr.simulation import study, summary

    output.require_new(out)
    if not set(scenario or ()) <= set(study.NAMES):
        raise UsageError(f"The scenarios are {', '.join(study.NAMES)}. Give --scenario once for each that you want.")
    with progress() as show:
        records = study.simulate(repeats, patients, seed, jobs, show, list(dict.fromkeys(scenario or study.NAMES)))
    contents = summary.files(records)
    output.write_folder(out, contents)
    say(contents["summary.txt"].decode() + f"\nTables and figures are in {out}.")


COMMANDS = (run, pooled, rehearse, check, draft, simulate)
