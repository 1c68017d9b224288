"""From the evidence to the report: each rule's finding, and an account of each message."""

from collections import Counter
from typing import Any

from audit.exact.rulebook import ExactRules
from audit.noisy.rulebook import NoisyRules
from audit.policy import Policy
from audit.release import Disclosure, Release, tally
from audit.report import AuditReport, Evidence, MessageAccount, Participant, Progress
from audit.rulebook import Rulebook
from audit.rules import Fault, Finding, Verdict, worst
from audit.wording import NO_OUTSIDE_REVIEW
from protocol.chain import Chain
from protocol.charter import COORDINATOR, EVERYONE
from protocol.envelope import Kind, Summary, message_name

SUMMARY = {
    Verdict.REVIEW: "No rule failed, but this is not a pass. A person must decide whether the findings marked review "
    f"are acceptable. {NO_OUTSIDE_REVIEW}",
    Verdict.NOT_CHECKABLE: "No fault was found, but this is not a pass: some rules can be checked only with a key "
    "that opens every message, such as the auditor's.",
    Verdict.FAIL: "This study failed the audit. Do not approve or publish it before the failed rules are explained.",
}
_UNFINISHED: dict[Progress, str] = {
    "not started": "This log holds only a proposal, so there is nothing to audit yet. To decide on it before it runs, "
    "read its brief, which `secure-fedcr brief` writes. `secure-fedcr decide` signs a decision.",
    "unfinished": "This log has no end, so it is not a pass. The study may still be under way.",
    "aborted": "A party ended this study early, so it is not a pass and has no result to publish.",
}
_NEXT: dict[Progress, str] = {
    "not started": "Audit it again once it has run.",
    "unfinished": "Ask the coordinator whether the study is over. If it is, get the log again from a site.",
    "aborted": "Nothing needs mending: a party may end a study. Keep this log, since a later study of the same "
    "patients is judged beside it.",
}


def rulebook_of(chain: Chain | None) -> Rulebook[Any]:
    """The charter says which, so that a log can be judged without a key."""
    return NoisyRules() if chain and chain.charter.quorum else ExactRules()


def _accounts(evidence: Evidence, chain: Chain, book: Rulebook[Any]) -> list[MessageAccount]:
    releases: dict[str, list[Release]] = {}
    for release in evidence.disclosure.releases if evidence.disclosure else ():
        releases.setdefault(release.message, []).append(release)

    def account(message: Summary) -> MessageAccount:
        header, totals = message.header, Counter[tuple[str, str]]()
        asked_in = message_name(header.round - 1, COORDINATOR)
        source = {Kind.MODEL: asked_in, Kind.SUM: asked_in, Kind.TURN: header.name}.get(header.kind, "")
        for release in releases.get(source, ()):
            totals[release.content, release.label] += release.values
        readers = ", ".join(map(chain.charter.label, header.readers))
        if EVERYONE in header.readers or header.kind is Kind.PROPOSAL:
            readers = "every site, the coordinator, the auditor"
        return MessageAccount(
            name=header.name,
            round=header.round,
            kind=header.kind,
            sender=chain.charter.label(header.sender),
            readers=readers,
            bytes=message.size,
            sha256=message.id,
            holds=book.holds[header.kind],
            opens=tuple(f"{count} × {content} ({label})" for (content, label), count in totals.items()),
        )

    return [account(m) for m in (*(m for done in chain.rounds for m in (*done.shares, done.bundle)), *evidence.aborts)]


def _findings(evidence: Evidence, book: Rulebook[Any], policy: Policy, messages: int) -> list[Finding]:
    study, chain, rules = evidence.disclosure, evidence.chain, book.of_a_log(evidence.chain)
    whole, unfinished = chain is not None and chain.ended, evidence.progress != "finished"
    faults: dict[str, list[Fault]] = {rule: [] for rule in book.rules}
    for error in evidence.errors:
        fault = Fault(verdict=Verdict.FAIL, text=str(error), message=error.message, sender=error.sender)
        faults[error.rule].append(fault)
    pin = "No expected fingerprint was given: compare it yourself."
    if evidence.pinned:
        pin = "The fingerprint was compared with yours."
    keyless = {"R1": f"{messages} signatures were checked against the roster. {pin}"}
    keyless |= book.evidence_without_a_key(chain) if chain else {}
    texts = dict.fromkeys(rules, "This takes a key, and a log whose first message it opens.") | keyless
    texts["R2"] = f"{messages} messages were followed by their hashes from the proposal onward."
    checked = dict.fromkeys(rules, evidence.replayed) | dict.fromkeys(keyless, whole or unfinished) | {"R2": whole}
    if study:
        texts["R3"] = "Every body was decrypted, and matched against its form, its readers and its fixed length."
        texts["R15"] = "Each site compared this study with its own record of earlier ones, and signed the outcome."
        texts |= book.evidence(study, policy, " and ".join(evidence.compared))
        for rule, check in book.checks().items():
            faults[rule] += check(study, policy)
        for rule in (rule for kind in evidence.unread for rule in book.needs_to_read[kind]):
            checked[rule], texts[rule] = False, "Some messages open only with the auditor's key. The rest were checked."
        if unfinished and evidence.replayed:
            texts |= {rule: f"As far as the log goes: {texts[rule]}" for rule in book.checks() if rule in rules}
            checked["R13"], texts["R13"] = False, "There is no result."
        elif not evidence.replayed:
            texts |= {rule: "The log could be replayed only in part." for rule in rules if not checked[rule]}
        checked |= dict.fromkeys(book.of_the_proposal, True)
    remedies = {"R2": _NEXT[evidence.progress]} if unfinished else {}
    found = [book.finding(rule, texts[rule], faults[rule], checked[rule], remedies.get(rule)) for rule in rules]
    return found + evidence.more


def _opened(study: Disclosure, chain: Chain, book: Rulebook[Any]) -> tuple[str, ...]:
    """The coordinator may have had every answer to the last request, though the log does not show them."""
    pending = [release for release in study.releases if release.message == chain.head.header.name]
    done = [release for release in study.releases if release.message != chain.head.header.name]
    lines = [*book.opened_besides(study, chain), *(f"Opened: {line}" for line in tally(done))]
    lines += [f"Asked for, and perhaps opened: {line}" for line in tally(pending)]
    return tuple(lines) or ("Nothing about any patient was opened.",)


def _summary(evidence: Evidence, book: Rulebook[Any], findings: list[Finding]) -> str:
    verdict = worst(each.verdict for each in findings)
    if evidence.progress != "finished" and [f.rule for f in findings if f.verdict is Verdict.FAIL] == ["R2"]:
        text = f"{_UNFINISHED[evidence.progress]} {evidence.ended_by}".strip()
        if evidence.replayed and evidence.progress != "not started":
            text += " Every rule was checked as far as the log goes, and no other failed."
        return text
    return book.passed(evidence.disclosure) if verdict is Verdict.PASS else SUMMARY[verdict]


def build_report(evidence: Evidence, policy: Policy) -> AuditReport:
    chain, study, book = evidence.chain, evidence.disclosure, rulebook_of(evidence.chain)
    messages = _accounts(evidence, chain, book) if chain else []
    findings, cards = _findings(evidence, book, policy, len(messages)), chain.charter.cards if chain else {}
    return AuditReport(
        verdict=worst(each.verdict for each in findings),
        summary=_summary(evidence, book, findings),
        study=evidence.study,
        fingerprint=chain.charter.fingerprint if chain else "",
        head=chain.head.id if chain else "",
        log_hash=evidence.log_hash,
        key_of=evidence.key_of,
        policy=policy,
        findings=tuple(findings),
        roster=tuple(
            Participant(party=party, name=card.name, fingerprint=card.fingerprint) for party, card in cards.items()
        ),
        unit=evidence.unit,
        grid=tuple(tick * evidence.resolution for tick in sorted(study.lattice)) if study else (),
        messages=tuple(messages),
        progress=evidence.progress,
        opened=_opened(study, chain, book) if study and chain and evidence.progress != "finished" else (),
        corrections=tuple(evidence.corrections),
        possible_leaks=tuple(evidence.possible_leaks),
        question=evidence.question,
        counts=tuple(evidence.counts),
        log_format=chain.format if chain else 1,
        absent=tuple(chain.absent) if chain else (),
        **book.fields(study, evidence),
    )
