"""The commands of a site's data manager."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from protocol.errors import UsageError
from secure_fedcr.cli import homes, terminal
from secure_fedcr.cli.analyst import SiteFile
from secure_fedcr.cli.homes import HOME, INTERVAL, Home, Interval, MailboxUrl, Study
from secure_fedcr.cli.terminal import MappingFile, PolicyName, confirm, given_policy, say, warn

if TYPE_CHECKING:
    from secure_fedcr.network.joining import Examined

Numbers = Annotated[bool, typer.Option("--numbers", help="Show every number before masking, small counts included.")]


def _say_examined(examined: "Examined") -> None:
    from secure_fedcr.network.joining import REFUSING_TELLS

    data, file = examined.application.data, examined.application.file
    patients, left_out = len(data.rows.counted()), data.dropped + data.ineligible
    say(f"\n{file} has {patients:,} patients for this plan ({left_out:,} left out). These counts stay here.")
    for line in (*data.meanings, *examined.spreads):
        say(f"  {line}")
    for warning in examined.warnings:
        warn(warning)
    if examined.misfitting:
        say("\n  ".join([f"Rows that do not fit: {examined.misfitting:,}. If you join:", *data.misfits]))
        say(f"It is safest to join all the same, and to tell nobody of them. {REFUSING_TELLS}")
    if examined.cost:
        say(examined.cost)


def app(
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    interval: Interval = INTERVAL,
    home: Home = HOME,
) -> None:
    """As a site, take part from a page in your browser.

    Example: secure-fedcr app
    """
    from secure_fedcr.app import serve
    from secure_fedcr.home.folder import KEY

    serve(home, homes.identity_in(home) if (home / KEY).exists() else None, interval, say, browser=not no_browser)


def join(
    file: SiteFile,
    mailbox: MailboxUrl,
    approve: Annotated[str, typer.Option(metavar="FINGERPRINT", help="Approve this study without being asked.")] = "",
    mapping: MappingFile = None,
    policy: PolicyName = "",
    leave_out: Annotated[
        int, typer.Option(metavar="ROWS", help="With --approve: how many rows that do not fit you have seen.")
    ] = 0,
    officer_agreed: Annotated[
        str, typer.Option(metavar="WORDS", help="Who let you go on after several proposals came to nothing, and why.")
    ] = "",
    review: Annotated[bool, typer.Option("--review", help="Hold each message until a person releases it.")] = False,
    accept_overlap: Annotated[
        str, typer.Option(metavar="WORDS", help="Who accepted the risk of a further study of these patients, and why.")
    ] = "",
    decision: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An officer's signed approval of the proposal.")
    ] = None,
    cohort: Annotated[
        str, typer.Option(metavar="NAME", help="For a noisy study of other patients than before: their own budget.")
    ] = "",
    study: Study = "",
    home: Home = HOME,
) -> None:
    """As a site, see a proposal, check your file, and approve.

    Example: secure-fedcr join patients.csv --mailbox /shared/study
    """
    from secure_fedcr.home.folder import find_roles
    from secure_fedcr.network import consent, joining

    identity, columns = homes.identity_in(home), terminal.site_mapping(mapping)
    signed = terminal.load_decision(decision) if decision else None
    offer = joining.offer(home, identity, mailbox, approve or study, given_policy(policy))
    say(consent.describe(offer.view))
    say(f"\nIf your privacy officer has not yet signed for this study, print {offer.brief} for them.")
    for warning in offer.warnings:
        warn(warning)
    words = {"accept_overlap": accept_overlap, "cohort": cohort, "officer_agreed": officer_agreed}
    examined = joining.examine(offer, file, columns, decision=signed, **words)
    if signed:
        say(f"\n{signed.statement.officer.name} approved this proposal on {signed.statement.signed_at[:10]}.")
    _say_examined(examined)
    if not approve:
        despite = ", in spite of those rows" if examined.misfitting else ""
        confirm(
            f"Is that the fingerprint you were given, and do you approve{despite}?",
            "Join again when you are ready, or add --approve FINGERPRINT. To say no, use `secure-fedcr decline`.",
        )
    joining.join(examined, leave_out=leave_out if approve else examined.misfitting, review=review)
    homes.run_steps(find_roles(home, offer.view.charter.fingerprint), identity)
    say("Joined. Now run `secure-fedcr step --watch`, or `secure-fedcr step` from time to time.")


def decline(
    mailbox: MailboxUrl,
    yes: Annotated[bool, typer.Option("--yes", help="Decline without being asked.")] = False,
    study: Study = "",
    home: Home = HOME,
) -> None:
    """As a site, say no to a proposal. That ends it for everybody, unless its plan has min_sites.

    Example: secure-fedcr decline --mailbox /shared/study
    """
    from secure_fedcr.network import enrol

    identity = homes.identity_in(home)
    proposal, view = enrol.find_proposal(home, identity, mailbox, study)
    say(f"Study:       {view.plan.name}\nFingerprint: {view.charter.fingerprint}")
    terminal.confirm_on_terminal("Decline this proposal?", yes)
    sent = enrol.decline(home, proposal, view, mailbox)
    say(f"Sent {sent}. The proposal is declined, and no file of patients was read.")


def release(
    yes: Annotated[bool, typer.Option("--yes", help="Release it without being asked.")] = False,
    numbers: Numbers = False,
    study: Study = "",
    home: Home = HOME,
) -> None:
    """In review mode, see the held message and let it go.

    Example: secure-fedcr release
    """
    from secure_fedcr.network import review

    stored = homes.stored_in(home, study)
    if stored.state.halted or not (held := stored.held):
        say("No message is held.")
        return
    sent, text = review.describe(stored, held)
    say(text)
    if numbers:
        lines = [f"{what}: {values}" for what, values in sent.numbers]
        say("\n  ".join([*sent.summary, "Its numbers, before any masking:", *lines]))
    elif sent.numbers:
        say("Add --numbers to see each one before masking.")
    review.require_match(sent)
    if not yes:
        confirm("Release it?", "To release it, add --yes.")
    stored.release(held)
    say("Released. The next step sends it.")


def site_audit(
    numbers: Numbers = False,
    seconds: Annotated[
        float, typer.Option(min=1, help="How long to search for small counts that this site could work out.")
    ] = 60,
    study: Study = "",
    home: Home = HOME,
) -> None:
    """As a site, confirm from your rows what you sent.

    Example: secure-fedcr site-audit
    """
    from audit.page import site_page
    from protocol import files

    stored = homes.stored_in(home, study)
    own, page = stored.own_audit(seconds, say), stored.folder / "site-audit.html"
    files.write_durably(page, site_page(stored.state.name, stored.view.identity.name, own, numbers), private=True)
    for message in own.sent:
        say(f"{message.name}: {'holds exactly what the plan permits' if message.matches else 'DIFFERS'}")
    say("\n  ".join([own.text, *(own.listed or ())[:5]]))
    if numbers:
        say(f"{page} says this with the numbers before masking. Keep it at the site.")
    else:
        say(f"{page} says this in brief. --numbers adds every number.")
    raise typer.Exit(int(not own.matches))


def _require_home(home: Path) -> None:
    from secure_fedcr.home.folder import KEY

    if not (home / KEY).exists():
        raise UsageError(f"There are no keys in {home}, so it is no site's home. Check --home.")


def budget(policy: PolicyName = "", home: Home = HOME) -> None:
    """As a site, see what noisy studies have spent, and what is left.

    Example: secure-fedcr budget
    """
    from secure_fedcr.home.policy import in_force
    from secure_fedcr.protection.noisy import account

    _require_home(home)
    say(account.of_home(home, in_force(home, given_policy(policy))))


def policy(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help=terminal.POLICIES)] = "",
    loosen: Annotated[str, typer.Option(metavar="WORDS", help="Who decided on a looser policy, and why.")] = "",
    home: Home = HOME,
) -> None:
    """As a site, see the policy that your home keeps, or change it.

    Example: secure-fedcr policy strict
    """
    from secure_fedcr.home import policy as policies

    _require_home(home)
    if new := given_policy(name):
        policies.replace(home, new, loosen)
    kept = policies.in_force(home)
    say("\n".join(f"{key} = {kept.in_toml(key)}" for key, _ in kept if key != "format"))
    say(f"# max_epsilon is {kept.whose_budget}. A preset takes only min_count from its source.")
    for loosening in policies.loosenings(home):
        say(f"# {loosening}")


COMMANDS = (app, join, decline, release, site_audit, budget, policy)
