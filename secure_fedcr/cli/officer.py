"""The privacy officer's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from protocol.errors import UsageError
from secure_fedcr.cli import terminal
from secure_fedcr.cli.homes import HOME, Home
from secure_fedcr.cli.terminal import PolicyName, expanded, given_policy, say, say_verdict, unlock

if TYPE_CHECKING:
    from audit.report import AuditReport
    from protocol.identity import Identity
    from secure_fedcr.rounds.view import View

Log = Annotated[Path, typer.Argument(metavar="LOG_DIR", help="The study's log folder, or a proposal's file.")]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The auditor's key, or a site's. Without it, less can be checked.")
]
Fingerprint = Annotated[str, typer.Option("--fingerprint", metavar="FINGERPRINT", help="The study that you expect.")]
ReadWith = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A site's key to read with, if the roster lacks your own.")
]


def _audit(log: Path, identity: "Identity | None", policy: str = "cms", fingerprint: str = "") -> "AuditReport":
    from audit.policy import load_policy
    from secure_fedcr.study.replay import audit_folder

    return audit_folder(log, identity, load_policy(policy), fingerprint)


def _proposal(path: Path, identity: "Identity", fingerprint: str) -> "View":
    from protocol import envelope
    from protocol.log import PROPOSAL, read_log
    from secure_fedcr.protection import view_of

    view = view_of(envelope.parse(read_log(path).get(PROPOSAL, b""), PROPOSAL), identity)
    if fingerprint and not view.charter.matches(fingerprint):
        raise UsageError(f"{path} proposes another study than the one with that fingerprint. Ask the coordinator.")
    return view


def _is_log(folder: Path) -> bool:
    """A proposal that an officer has saved among their own files does not make that folder a log."""
    from protocol.log import PROPOSAL

    return (folder / PROPOSAL).exists() and (folder.name == "log" or any(folder.glob("001-site-*.json")))


def brief(
    source: Annotated[Path, typer.Argument(metavar="PLAN_OR_PROPOSAL", help="A plan, or a proposal's file or log.")],
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="For a proposal: a key on its roster.")] = None,
    site: Annotated[list[str] | None, typer.Option(metavar="NAME", help="For a plan: a site. Repeat it.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE")] = Path("brief.html"),
    policy: PolicyName = "",
    fingerprint: Fingerprint = "",
    home: Home = HOME,
) -> None:
    """Write two pages for an IRB to approve, before any data are read.

    Example: secure-fedcr brief plan.toml --site North --site South --site East
    """
    from protocol import files
    from secure_fedcr.home.policy import in_force
    from secure_fedcr.home.proposals import PROPOSALS
    from secure_fedcr.reading.plan_file import load_plan
    from secure_fedcr.study.brief import of_plan, of_proposal, own_record, shared_record

    terminal.require_absent(out)
    if key:
        view = _proposal(source, unlock(key), fingerprint)
        study = view.charter.fingerprint
        # An officer's home has neither of these.
        at_a_site = any((key.parent / name).exists() for name in ("studies", PROPOSALS))
        record = own_record(key.parent, study) if at_a_site else shared_record(home, study)
        made = of_proposal(view, given_policy(policy) or in_force(key.parent), record)
    elif source.is_dir() or source.suffix in (".json", ".sfcr"):
        raise UsageError("A proposal is encrypted. Give the key of the auditor, the coordinator or a site with --key.")
    else:
        made = of_plan(load_plan(source), site or (), given_policy(policy) or in_force(home), shared_record(home))
    files.write_durably(out, made.page())
    say("\n".join([*made.problems, *(f"Warning: {text}" for text in made.warnings), f"Open {out}, and print it."]))


def audit(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG_DIR...", help="The study's log folder, after any earlier studies'.")
    ],
    key: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The auditor's key, or a site's. Repeat it if the logs need different ones."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for audit.html and audit.json.")] = None,
    policy: PolicyName = "cms",
    fingerprint: Fingerprint = "",
    decision: Annotated[Path | None, typer.Option(metavar="FILE", help="The signed approval of its proposal.")] = None,
) -> None:
    """Replay a study from its log, and judge what it opened.

    Example: secure-fedcr audit results/log --key results/auditor.key --out my-audit
    """
    from audit.page import audit_files
    from audit.policy import load_policy
    from secure_fedcr.report import output
    from secure_fedcr.study.replay import audit_folder

    if out:
        output.require_new(out)
    signed = terminal.load_decision(decision) if decision else None
    keys, logs = [unlock(path) for path in expanded(key or [])], expanded(logs)
    report = audit_folder(logs[-1], keys, load_policy(policy), fingerprint, signed, logs[:-1])
    say(f"Study: {report.study or '(its name takes a key)'}\nFingerprint: {report.fingerprint}")
    say(f"Smallest count: {report.policy.min_count} ({report.policy.name})")
    say_verdict(report, every_rule=True)
    if out:
        output.write_folder(out, audit_files(report))
    say(f"Open {out / 'audit.html'}." if out else "Add --out DIR for a page to read and print.")
    raise typer.Exit(int(report.verdict == "fail"))


def show(
    message: Annotated[Path, typer.Argument(metavar="MESSAGE", help="A file in a log folder.")], key: Key = None
) -> None:
    """Say in plain words what one message of a log holds.

    Example: secure-fedcr show results/log/004-site-001.json --key results/auditor.key
    """
    from protocol.log import PROPOSAL

    if not (message.is_file() and (message.parent / PROPOSAL).exists()):
        raise UsageError(
            f"{message} is not a file in a log folder. A message can be read only beside the rest of its log."
        )
    report = _audit(message.parent, unlock(key) if key else None)
    if not (account := next((each for each in report.messages if each.name == message.name), None)):
        say(f"{message.name} is not in the part of the log that holds together.")
        say_verdict(report)
        raise typer.Exit(1)
    say(f"{account.name}: a {account.kind} message of round {account.round}, {account.bytes:,} bytes")
    say(f"Signed by:   {account.sender}\nReadable by: {account.readers}\n{account.holds}")
    for line in account.opens:
        say(f"  {line}")
    if counts := [count for count in report.counts if count.round == account.round]:
        say("With the other sites' messages, this round opened these counts of patients:")
        say("\n".join(f"  {count.group}: {count.patients}" for count in counts))


def decide(
    log: Log,
    decision: Annotated[Literal["approve", "reject"], typer.Argument()],
    key: Annotated[Path, typer.Option(metavar="FILE", help="Your key, which reads the log and signs.")],
    comment: Annotated[str, typer.Option(help="Your reasons.")] = "",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="[default: decision.json beside the log; for a proposal's file, approval.json]"
        ),
    ] = None,
    policy: PolicyName = "",
    fingerprint: Fingerprint = "",
    read_with: ReadWith = None,
) -> None:
    """Sign your decision on a proposal, or audit a log and sign your decision on that.

    Example: secure-fedcr decide results/log approve --key results/auditor.key --comment "Protocol 26-114"
    """
    from audit import decision as decisions
    from protocol import files
    from protocol.log import PROPOSAL, read_log
    from secure_fedcr.home.policy import in_force
    from secure_fedcr.network.consent import describe
    from secure_fedcr.study.brief import of_proposal

    approve, before = decision == "approve", list(read_log(log)) == [PROPOSAL]
    out = out or (Path("approval.json") if log.is_file() else log.resolve().parent / "decision.json")
    inside = _is_log(out.resolve().parent) or out.resolve().parent == log.resolve()
    if out.exists() or inside:
        raise UsageError(f"{out} {'would lie inside the log' if inside else 'already exists'}. Give another --out.")
    if len(comment) > decisions.MAX_COMMENT:
        raise UsageError(f"The comment is longer than {decisions.MAX_COMMENT:,} characters. Shorten it.")
    officer = unlock(key)
    reader = unlock(read_with) if read_with else officer
    if before:
        view, rules = _proposal(log, reader, fingerprint), given_policy(policy) or in_force((read_with or key).parent)
        say(describe(view))
        if approve and (problems := of_proposal(view, rules).problems):
            raise UsageError(f"{problems[0]} Ask for a new plan, or give the --policy that applies.")
        files.save(out, decisions.decide_on_proposal(view.charter, rules, officer, approve, comment))
        say(f"\nSigned your decision to {decision} the proposal: {out}. A site gives it to `join --decision`.")
        return
    say_verdict(report := _audit(log, reader, policy or "cms", fingerprint))
    if approve and report.verdict == "fail" and not comment.strip():
        raise UsageError("To approve a study that failed its audit, give your reasons with --comment.")
    files.save(out, decisions.decide(report, officer, approve, comment))
    say(f"Signed your decision to {decision}: {out}. Anyone can check it with `secure-fedcr verify`.")


def verify(
    decision: Annotated[Path, typer.Argument(metavar="DECISION", help="A signed decision.")],
    log: Log,
    card: Annotated[Path | None, typer.Option(metavar="FILE", help="The public card of the expected signer.")] = None,
) -> None:
    """Check a signed decision against a log. It needs no key.

    Example: secure-fedcr verify results/decision.json results/log
    """
    from audit.decision import Statement, verify_decision
    from protocol.log import read_log

    signed = terminal.load_decision(decision)
    signer = verify_decision(signed, read_log(log), terminal.load_card(card) if card else None)
    said = signed.statement
    about = "log" if isinstance(said, Statement) else "study's proposal"
    say(f"The decision is genuine, and is about this {about}.\nDecision: {said.decision}, dated {said.signed_at}")
    say(f"Signed by: {signer}, {said.officer.fingerprint}\nStudy: {said.study}")
    audited = f"Audit: {said.verdict}" if isinstance(said, Statement) else "Made before the study"
    say(f"{audited}, under the policy {said.policy.name!r}\nComment: {said.comment!r}")


COMMANDS = (brief, audit, show, decide, verify)
