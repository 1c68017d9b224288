"""A privacy officer's signed decision on a proposal before it runs, or on a log afterwards."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

from pydantic import Field

from audit.policy import Policy
from audit.report import AuditReport
from audit.rules import Verdict
from protocol import log as logs
from protocol.charter import Charter
from protocol.envelope import pre_authentication
from protocol.errors import Check, ProtocolError
from protocol.identity import Card, Identity
from protocol.record import Bytes, Digest, Record, digest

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


class ProposalStatement(Record):
    about: Literal["proposal"] = "proposal"
    decision: Literal["approve", "reject"]
    comment: str = Field(max_length=MAX_COMMENT)
    signed_at: str = Field(pattern=r"^[0-9T:+-]{25}$")
    study: Digest  # which fixes the plan, the roster and the format
    policy: Policy
    officer: Card


class Decision(Record):
    format: Literal[1] = 1
    statement: Statement | ProposalStatement
    signature: Bytes

    @property
    def hash(self) -> str:
        return digest(self.encode())


def _signed(model: type[Statement | ProposalStatement], officer: Identity, approve: bool, **fields: Any) -> Decision:
    now = datetime.now(UTC).isoformat(timespec="seconds")
    statement = model(decision="approve" if approve else "reject", signed_at=now, officer=officer.card, **fields)
    signature = officer.signing_key.sign(pre_authentication(_TYPE, statement.encode()))
    return Decision(statement=statement, signature=signature)


def decide(report: AuditReport, officer: Identity, approve: bool, comment: str) -> Decision:
    log = {"study": report.fingerprint, "head": report.head, "log_hash": report.log_hash}
    return _signed(Statement, officer, approve, comment=comment, verdict=report.verdict, policy=report.policy, **log)


def decide_on_proposal(charter: Charter, policy: Policy, officer: Identity, approve: bool, comment: str) -> Decision:
    return _signed(ProposalStatement, officer, approve, comment=comment, study=charter.fingerprint, policy=policy)


def _refuse(decision: Decision, rule: str, problem: str) -> ProtocolError:
    return ProtocolError(rule, problem, decision.statement.officer.name, "The decision")


def _is_genuine(decision: Decision) -> bool:
    return decision.statement.officer.signed(pre_authentication(_TYPE, decision.statement.encode()), decision.signature)


def require_approval(decision: Decision, charter: Charter, policy: Policy) -> None:
    """Raises ProtocolError unless the policy's approver, or else the auditor, approved this study under this policy."""
    said, approver = decision.statement, policy.approver.replace(" ", "")
    expected = approver if approver.isdigit() else charter.auditor.fingerprint.replace(" ", "")
    other_limits = f"was made under other limits than this policy's ({policy.name}). Sign again with that --policy"
    for holds, problem in (
        (_is_genuine(decision), "was changed after it was signed"),
        (isinstance(said, ProposalStatement), "is about a log, not about a proposal"),
        (said.study == charter.fingerprint, "is about another proposal, whose plan or roster may differ"),
        (said.officer.fingerprint.replace(" ", "") == expected, "is not signed by the approver that the policy needs"),
        (said.policy.limits == policy.limits, other_limits),
        (said.decision == "approve", "rejects the study"),
    ):
        if not holds:
            raise _refuse(decision, "R16", problem)


def verify_decision(decision: Decision, log: Mapping[str, bytes], expected: Card | None = None) -> str:
    """Who signed: the holder of `expected`, or without one a party on the roster. It needs no key."""
    statement, (chain, _, _) = decision.statement, logs.verify(log)

    refuse = partial(_refuse, decision)
    if not _is_genuine(decision):
        raise refuse(Check.SIGNATURE, "was changed after it was signed")
    study, head = (chain.charter.fingerprint, chain.head.id) if chain else ("", "")
    if statement.study != study or (
        isinstance(statement, Statement) and (statement.log_hash, statement.head) != (logs.log_digest(log), head)
    ):
        raise refuse(Check.CHAIN, "is about another log, or the log has changed since")
    party = chain.charter.party_of(statement.officer) if chain else None
    if statement.officer != expected if expected else party is None:
        raise refuse(Check.SIGNATURE, "is signed with a key that is not the expected card's, or not on the roster")
    return chain.charter.label(party) if chain and party else statement.officer.name
