"""The coordinator's commands."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import UsageError
from secure_fedcr.cli.analyst import PlanFile
from secure_fedcr.cli.homes import HOME, INTERVAL, Home, Interval, MailboxUrl, Study, Watch, identity_in, run_steps
from secure_fedcr.cli.terminal import confirm_on_terminal, expanded, load_card, say, warn


def propose(
    plan: PlanFile,
    cards: Annotated[
        list[Path], typer.Argument(metavar="CARD...", help="Each site's public card, with your own if you are one.")
    ],
    mailbox: MailboxUrl,
    auditor: Annotated[
        Path | None, typer.Option(metavar="CARD", help="A separate auditor's public card, if there is one.")
    ] = None,
    pause: Annotated[
        bool, typer.Option("--pause-at-gate", help="Wait after the gate, so that you can coarsen the plan once.")
    ] = False,
    home: Home = HOME,
) -> None:
    """Start a study from a plan and the cards.

    Example: secure-fedcr propose plan.toml north.card south.card east.card --mailbox /shared/study
    """
    from audit.policy import DEFAULT
    from protocol import files
    from protocol.log import PROPOSAL
    from secure_fedcr.home.folder import find_roles
    from secure_fedcr.network import consent, enrol
    from secure_fedcr.network.stored import StoredStudy
    from secure_fedcr.reading.plan_file import load_plan
    from secure_fedcr.study.brief import of_proposal, shared_record

    identity, sites = identity_in(home), [load_card(path) for path in expanded(cards)]
    reader = load_card(auditor) if auditor else None
    planned = load_plan(plan)
    for warning in (warnings := enrol.before_proposing(home, planned, sites)):
        warn(warning)
    confirm_on_terminal("Propose it all the same?", not warnings, "Change the plan, and propose again.")
    folder = enrol.propose(home, identity, planned, sites, reader, mailbox, pause, say)
    view = StoredStudy(folder, identity).view
    say(consent.describe(view))
    say("\nGive the sites the study's fingerprint by another route than the mailbox.")
    brief = of_proposal(view, DEFAULT, shared_record(home, view.charter.fingerprint), mailbox)
    files.write_durably(folder / "brief.html", brief.page())
    say(f"Send them {folder / 'brief.html'} too, for their officers to sign on paper.")
    if auditor:
        say(f"To sign a file instead, the auditor needs {folder / 'log' / PROPOSAL}.")
    run_steps(find_roles(home, view.charter.fingerprint), identity)


def resume(
    plan: Annotated[Path | None, typer.Option(metavar="FILE", help="A coarser form of the proposed plan.")] = None,
    watch: Watch = False,
    interval: Interval = INTERVAL,
    study: Study = "",
    home: Home = HOME,
) -> None:
    """Go on after pausing at the gate.

    Example: secure-fedcr resume --plan merged.toml
    """
    from secure_fedcr.home.folder import find_roles, locked
    from secure_fedcr.network.stored import StoredStudy
    from secure_fedcr.reading.plan_file import load_plan

    folders, identity = find_roles(home, study), identity_in(home)
    with locked(folders[0]):
        StoredStudy(folders[0], identity).resume(load_plan(plan) if plan else None)
    run_steps(folders, identity, interval=interval if watch else None)


def proceed(watch: Watch = False, interval: Interval = INTERVAL, study: Study = "", home: Home = HOME) -> None:
    """Go on with the sites that have joined. The plan must have min_sites.

    Example: secure-fedcr proceed
    """
    from secure_fedcr.home.folder import find_roles
    from secure_fedcr.network import progress
    from secure_fedcr.network.stored import StoredStudy

    folders, identity = find_roles(home, study), identity_in(home)
    stored = StoredStudy(folders[0], identity)
    if stored.view.me != "coordinator":
        raise UsageError("Only the coordinator can go on without a site. Give its --home.")
    if not stored.view.plan.privacy.min_sites:
        raise UsageError(
            f"This study needs every site, since its plan has no `min_sites`. {progress.if_silent(stored.view)}"
        )
    if stored.view.chain.round > 1:
        say("The sites that take part are settled already.")
    run_steps(folders, identity, interval=interval if watch else None, proceed=True)


COMMANDS = (propose, proceed, resume)
