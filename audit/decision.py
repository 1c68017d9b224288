"""A privacy officer's signed decision on one log."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from audit.policy import Policy
from audit.report import AuditReport
from audit.rules import Verdict
from protocol import log as logs
from protocol.envelope import pre_authentication
from protocol.errors import Check, ProtocolError
from protocol.identity import Card, Identity
from protocol.record import Bytes, Digest, Record

_TYPE = b"application/vnd.secure-fedcr.decision.v1"
MAX_COMMENT = 10_000


class Statement(Record):
    decision: Literal["approve", "reject"]
    comment: str = Field(max_length=MAX_COMMENT)
    signed_at: str = Field(pattern=r"^[0-9T:+-]{25}$")  # by the officer's own clock
    study: str
    head: str
    log_hash: Digest
    verdict: Verdict  # the audit's, as the officer saw it
    policy: Policy
    officer: Card


class Decision(Record):
    format: Literal[1] = 1
    statement: Statement
    signature: Bytes


def decide(report: AuditReport, officer: Identity, approve: bool, comment: str) -> Decision:
    statement = Statement(
        decision="approve" if approve else "reject",
        comment=comment,
        signed_at=datetime.now(UTC).isoformat(timespec="seconds"),
        study=report.fingerprint,
        head=report.head,
        log_hash=report.log_hash,
        verdict=report.verdict,
        policy=report.policy,
        officer=officer.card,
    )
    return Decision(
        statement=statement, signature=officer.signing_key.sign(pre_authentication(_TYPE, statement.encode()))
    )


def verify_decision(decision: Decision, log: Mapping[str, bytes], expected: Card | None = None) -> str:
    """Who signed: the holder of `expected`, or without one a party on the roster. It needs no key."""
    statement, (chain, _, _) = decision.statement, logs.verify(log)

    def refuse(rule: Check, problem: str) -> ProtocolError:
        return ProtocolError(rule, problem, statement.officer.name, "The decision")

    if not statement.officer.signed(pre_authentication(_TYPE, statement.encode()), decision.signature):
        raise refuse(Check.SIGNATURE, "was changed after it was signed")
    about = (logs.log_digest(log), *((chain.charter.fingerprint, chain.head.id) if chain else ("", "")))
    if (statement.log_hash, statement.study, statement.head) != about:
        raise refuse(Check.CHAIN, "is about another log, or the log has changed since")
    party = chain.charter.party_of(statement.officer) if chain else None
    if statement.officer != expected if expected else party is None:
        raise refuse(Check.SIGNATURE, "is signed with a key that is not the expected card's, or not on the roster")
    return chain.charter.label(party) if chain and party else statement.officer.name
