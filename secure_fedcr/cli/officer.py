"""The privacy officer's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from protocol.errors import UsageError
from secure_fedcr.cli.terminal import PolicyName, say, say_verdict, unlock

if TYPE_CHECKING:
    from audit.report import AuditReport
    from protocol.identity import Identity

Log = Annotated[Path, typer.Argument(metavar="LOG_DIR", help="The study's log folder.")]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The auditor's key, or a site's. Without it, less can be checked.")
]
Fingerprint = Annotated[str, typer.Option("--fingerprint", metavar="FINGERPRINT", help="The study that you expect.")]


def _audit(log: Path, identity: "Identity | None", policy: str = "cms", fingerprint: str = "") -> "AuditReport":
    from audit.policy import load_policy
    from secure_fedcr.study.replay import audit_folder

    return audit_folder(log, identity, load_policy(policy), fingerprint)


def audit(
    log: Log,
    key: Key = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for audit.html and audit.json.")] = None,
    policy: PolicyName = "cms",
    fingerprint: Fingerprint = "",
) -> None:
    """Replay a study from its log, and judge what it opened.

    Example: secure-fedcr audit results/log --key results/auditor.key --out my-audit
    """
    from audit.page import audit_files
    from secure_fedcr.report import output

    if out:
        output.require_new(out)
    report = _audit(log, unlock(key) if key else None, policy, fingerprint)
    say(f"Study: {report.study or '(its name takes a key)'}\nFingerprint: {report.fingerprint}")
    say(f"Policy: {report.policy.name}")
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


def decide(
    log: Log,
    decision: Annotated[Literal["approve", "reject"], typer.Argument()],
    key: Annotated[Path, typer.Option(metavar="FILE", help="Your key, which reads the log and signs.")],
    comment: Annotated[str, typer.Option(help="Your reasons.")] = "",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="[default: decision.json beside the log]")] = None,
    policy: PolicyName = "cms",
    fingerprint: Fingerprint = "",
) -> None:
    """Audit a log, and sign your decision on it.

    Example: secure-fedcr decide results/log approve --key results/auditor.key --comment "Protocol 26-114"
    """
    from audit import decision as decisions
    from protocol import files

    out = out or log.resolve().parent / "decision.json"
    if out.exists() or out.resolve().parent == log.resolve():
        raise UsageError(
            f"{out} {'already exists' if out.exists() else 'would lie inside the log'}. Give another --out."
        )
    if len(comment) > decisions.MAX_COMMENT:
        raise UsageError(f"The comment is longer than {decisions.MAX_COMMENT:,} characters. Shorten it.")
    officer = unlock(key)
    report = _audit(log, officer, policy, fingerprint)
    say_verdict(report)
    if decision == "approve" and report.verdict == "fail" and not comment.strip():
        raise UsageError("To approve a study that failed its audit, give your reasons with --comment.")
    files.save(out, decisions.decide(report, officer, decision == "approve", comment))
    say(f"Signed your decision to {decision}: {out}. Anyone can check it with `secure-fedcr verify`.")


def verify(
    decision: Annotated[Path, typer.Argument(metavar="DECISION", help="A signed decision.")],
    log: Log,
    card: Annotated[Path | None, typer.Option(metavar="FILE", help="The public card of the expected signer.")] = None,
) -> None:
    """Check a signed decision against a log. It needs no key.

    Example: secure-fedcr verify results/decision.json results/log
    """
    from audit.decision import Decision, verify_decision
    from protocol import files
    from protocol.identity import Card
    from protocol.log import LogFolder

    signed = files.load(decision, Decision, "a signed decision")
    signer = verify_decision(signed, LogFolder(log), files.load(card, Card, "a public card") if card else None)
    said = signed.statement
    say(f"The decision is genuine, and is about this log.\nDecision: {said.decision}, dated {said.signed_at}")
    say(f"Signed by: {signer}, {said.officer.fingerprint}\nStudy: {said.study}")
    say(f"Audit: {said.verdict}, under the policy {said.policy.name!r}\nComment: {said.comment!r}")


COMMANDS = (audit, show, decide, verify)
