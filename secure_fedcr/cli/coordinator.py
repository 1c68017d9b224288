"""The coordinator's commands."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import UsageError
from secure_fedcr.cli.analyst import PlanFile
from secure_fedcr.cli.homes import HOME, Home, MailboxUrl, Study, identity_in, run_steps, stored_in
from secure_fedcr.cli.terminal import expanded, say


def propose(
    plan: PlanFile,
    cards: Annotated[list[Path], typer.Argument(metavar="CARD...", help="Each site's public card.")],
    auditor: Annotated[Path, typer.Option(metavar="CARD", help="The auditor's public card.")],
    mailbox: MailboxUrl,
    pause: Annotated[
        bool, typer.Option("--pause-at-gate", help="Wait after the gate, so that you can coarsen the plan once.")
    ] = False,
    home: Home = HOME,
) -> None:
    """As the coordinator, start a study from a plan and the cards.

    Example: secure-fedcr propose plan.toml north.card south.card --auditor irb.card --mailbox /shared/study
    """
    from audit.policy import DEFAULT
    from protocol import files
    from protocol.identity import Card
    from protocol.log import PROPOSAL
    from secure_fedcr.network import consent, enrol
    from secure_fedcr.network.stored import StoredStudy
    from secure_fedcr.reading.plan_file import load_plan
    from secure_fedcr.study.brief import of_proposal

    identity, (reader, *sites) = (
        identity_in(home),
        [files.load(path, Card, "a public card") for path in (auditor, *expanded(cards))],
    )
    folder = enrol.propose(home, identity, load_plan(plan), sites, reader, mailbox, pause, say)
    view = StoredStudy(folder, identity).view
    say(consent.describe(view))
    say("\nGive the sites and the auditor the study's fingerprint by another route than the mailbox.")
    files.write_durably(folder / "brief.html", of_proposal(view, DEFAULT).page())
    say(f"For an IRB: the page {folder / 'brief.html'}, and the proposal to sign, {folder / 'log' / PROPOSAL}.")
    run_steps(folder, identity)


def resume(
    plan: Annotated[Path | None, typer.Option(metavar="FILE", help="A coarser form of the proposed plan.")] = None,
    study: Study = "",
    home: Home = HOME,
) -> None:
    """As the coordinator, go on after pausing at the gate.

    Example: secure-fedcr resume --plan merged.toml
    """
    from secure_fedcr.network.home import find_study, locked
    from secure_fedcr.reading.plan_file import load_plan

    with locked(find_study(home, study)):
        stored = stored_in(home, study)
        stored.resume(load_plan(plan) if plan else None)
    run_steps(stored.folder, stored.view.identity)


def proceed(study: Study = "", home: Home = HOME) -> None:
    """As the coordinator, go on with the sites that have joined. The plan must have min_sites.

    Example: secure-fedcr proceed
    """
    stored = stored_in(home, study)
    if stored.view.me != "coordinator":
        raise UsageError("Only the coordinator can go on without a site. Give its --home.")
    if not stored.view.plan.privacy.min_sites:
        raise UsageError(
            "This study needs every site, since its plan has no `min_sites`. Wait for them, or abort it and propose a "
            'plan with method = "noisy" and `min_sites`.'
        )
    if stored.view.chain.round > 1:
        say("The sites that take part are settled already.")
    run_steps(stored.folder, stored.view.identity, proceed=True)


COMMANDS = (
    propose,
    proceed,
    resume,
)
