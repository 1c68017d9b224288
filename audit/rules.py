"""The numbered rules. An id means the same in the code, in the officer's report and in threat_model.md."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from protocol.record import Record


class Verdict(StrEnum):
    """From best to worst."""

    PASS = "pass"
    REVIEW = "review"
    NOT_CHECKABLE = "not checkable"
    FAIL = "fail"


def worst(verdicts: Iterable[object]) -> Verdict:
    """Anything that is not a known verdict fails, and so does having none."""
    order = list(Verdict)
    return max((v if isinstance(v, Verdict) else Verdict.FAIL for v in verdicts), key=order.index, default=Verdict.FAIL)


class Rule(NamedTuple):
    sentence: str
    remedy: str


_FRESH_COPY = "Get the log again from a site, since each keeps a full copy. If the fault stays, "
_DISCLOSED = "Treat the named values as disclosed, and do not publish. Run the study again with the method aggregate."

RULES = {
    "R1": Rule(
        "This is the expected study, and every message is signed by a party on its roster.",
        _FRESH_COPY + "compare the roster's fingerprints with their owners by telephone.",
    ),
    "R2": Rule(
        "The log is complete and in order, and every site signed the same end of it.",
        _FRESH_COPY + "the study did not finish as one: do not publish its result.",
    ),
    "R3": Rule(
        "Each message has only the allowed fields and readers, and a length that does not depend on a site's patients.",
        _FRESH_COPY + "ask the sender which software wrote the message.",
    ),
    "R4": Rule(
        "The plan protects groups at least as large as the policy asks.",
        "Ask the analyst for a new plan whose [privacy] and [analysis] tables meet the policy.",
    ),
    "R5": Rule("Every time in a message comes from a grid fixed by the plan, never from a patient.", _DISCLOSED),
    "R6": Rule(
        "The blind test's answers, on which groups were large enough, follow from the sites' signed messages.",
        "Ask the coordinator to explain. A false fail withholds results; sites refuse a false pass.",
    ),
    "R7": Rule("Every opened sum is over groups that were first shown to be large enough.", _DISCLOSED),
    "R8": Rule("Subtracting one opened sum from another leaves no small group.", _DISCLOSED),
    "R9": Rule("Each curve has far fewer opened time points than patients.", _DISCLOSED),
    "R10": Rule(
        "Sums other than counts are opened only roughly, and more so where a few patients could stand out.", _DISCLOSED
    ),
    "R11": Rule(
        "Every opened number is a total over all the sites.",
        "Decide whether the named sites may show this much. The method aggregate shows none of it.",
    ),
    "R12": Rule(
        "Each request follows from the plan and from what had been opened before it.",
        "Check that every party runs the same release. If they do, the coordinator altered the request.",
    ),
    "R13": Rule(
        "The published result follows from the log, and every site signed it.",
        "Do not publish these files. Take the result from a site, which derives its own from the log.",
    ),
    "R14": Rule("The blind test shows no count to a site, even one that also coordinates or audits.", ""),
    "R15": Rule("No site had put the same patients into another study that could be subtracted from this one.", ""),
    "R16": Rule(
        "The study ran as an officer had approved it beforehand.",
        "Check that this is the decision on this study, and that the audit has the policy under which it was made.",
    ),
    "R17": Rule(
        "Subtracting the other studies from this one leaves no small group.",
        "Treat the named groups as disclosed to every party of both studies. Publish one study's result at most.",
    ),
    "R18": Rule(
        "The opened total holds the noise that the plan fixes.",
        "Ask every site which software it ran, and for its own audit. Treat the totals as disclosed to the parties, "
        "and do not publish.",
    ),
    "R19": Rule(
        "The study went on with at least as many sites as the plan needs, and every one of them is in the total.",
        "Ask the coordinator to explain. Sites refuse to answer such a request.",
    ),
    "R20": Rule(
        "At every site, the noisy studies together stay within the policy's budget.",
        "Ask the named sites whether these studies held the same patients. If they did, approve no further one.",
    ),
}
# A noisy study has no closing round and no gate, so some of its rules read otherwise.
NOISY_RULES = RULES | {
    "R2": RULES["R2"]._replace(sentence="The log is complete and in order, and the sites answered the same request."),
    "R4": RULES["R4"]._replace(sentence="The plan's noise protects patients at least as well as the policy asks."),
    "R12": RULES["R12"]._replace(sentence="The one request is for the sums and the noise that the plan fixes."),
    "R13": RULES["R13"]._replace(sentence="The published result follows from the sites' signed messages."),
    "R15": Rule("Patients were not selected or weighted by what an earlier study had followed them for.", ""),
}
# A finding for review says what happened, what to weigh, and what would make it acceptable.
REVIEWS = {
    "R11": Rule(
        "Some sites showed numbers of their own, without masks.",
        "Weigh whether those sites mind the others seeing their rough size and smoothed curves. It is acceptable if "
        "each has agreed to that. The method aggregate shows none of it.",
    ),
    "R14": Rule(
        "The blind test was of the kind that relies on the coordinator and the auditor.",
        "Weigh whether either of them belongs to one of the sites. It is acceptable if no site had the key of either. "
        "If one may have, treat the small counts as known to it. A larger roster gets a test that needs no such trust.",
    ),
    "R15": Rule(
        "Some sites had put the same patients into another study, and a person there accepted the risk.",
        "Weigh how far the earlier study got, and what differs. It is acceptable if that one opened no total, or if "
        "the two differ by no small group of patients. Your data manager's copy of this page says what your own site "
        "was told. They can also give both logs to one audit, which then judges the difference as rule R17.",
    ),
    "R17": Rule(
        "What the other studies give when subtracted from this one could not all be judged.",
        "Weigh how many patients the studies differ by. It is acceptable if the sites confirm that they are none, or "
        "well over the minimum. Otherwise publish one study's result at most.",
    ),
    "R18": Rule(
        "The opened total holds more noise than the plan fixes.",
        "That does no harm to privacy, so it is acceptable to you. The analyst should not rely on the intervals.",
    ),
    "R20": Rule(
        "A study selects or weights patients by what an earlier one had followed them for.",
        "Weigh how sensitive that outcome is, since the proof does not cover it there. It is acceptable if you would "
        "let it be used as any other characteristic of a patient.",
    ),
}


# An old log keeps the verdict that it had. A decision adds R16 to an audit, and further logs add R17 or R20.
RULES_BY_FORMAT = {1: tuple(RULES)[:13], 2: tuple(RULES)[:15], 3: tuple(RULES)[:15]}
OF_A_NOISY_LOG = ("R1", "R2", "R3", "R4", "R12", "R13", "R15", "R18", "R19")


class Fault(Record):
    """Something that a rule objects to. It never quotes the small number itself."""

    verdict: Verdict
    text: str
    message: str = ""
    sender: str = ""


class Finding(Record):
    """One rule's verdict, with its evidence."""

    rule: str
    sentence: str
    verdict: Verdict
    evidence: str
    faults: tuple[Fault, ...]
    remedy: str


def finding(
    rule: str, evidence: str, faults: Iterable[Fault] = (), *, checked: bool = True, noisy: bool = False
) -> Finding:
    """A rule passes only if it was checked in full and found no fault."""
    distinct = tuple(dict.fromkeys(faults))
    verdict = worst([Verdict.PASS if checked else Verdict.NOT_CHECKABLE, *(fault.verdict for fault in distinct)])
    sentence, remedy = (NOISY_RULES if noisy else RULES)[rule]
    if any(fault.verdict is Verdict.REVIEW for fault in distinct) and verdict is not Verdict.FAIL:
        sentence, remedy = REVIEWS["R20" if noisy and rule == "R15" else rule]
    return Finding(rule=rule, sentence=sentence, verdict=verdict, evidence=evidence, faults=distinct, remedy=remedy)
