"""The rules of a noisy study. It has no closing round and no gate, so some of the common ones read otherwise."""

from collections.abc import Iterator
from typing import Any

from audit import budget
from audit.noisy import assurance
from audit.noisy.record import Noised, departure
from audit.policy import Policy
from audit.report import Evidence
from audit.rulebook import HOLDS, Checks, Rulebook
from audit.rules import RULES, Fault, Rule, Verdict
from audit.wording import NO_OUTSIDE_REVIEW, some_sites
from protocol.chain import Chain
from protocol.envelope import Kind

_RULES = {
    "R2": RULES["R2"]._replace(sentence="The log is complete and in order, and the sites answered the same requests."),
    "R4": RULES["R4"]._replace(sentence="The plan's noise protects patients at least as well as the policy asks."),
    "R12": RULES["R12"]._replace(sentence="Each request is for the sums and the noise that the plan fixes."),
    "R13": RULES["R13"]._replace(sentence="The published result follows from the sites' signed messages."),
    "R15": Rule("Patients were not selected or weighted by what an earlier study had followed them for.", ""),
    "R18": Rule(
        "Each opened total holds the noise that the plan fixes.",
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
    "R21": Rule(
        "The parts of the budget that the rounds take add up to no more than the plan's.",
        "Do not let the study go on. Ask the sites which software they ran.",
    ),
}
_REVIEWS = {
    "R18": Rule(
        "An opened total holds more noise than the plan fixes.",
        "That does no harm to privacy, so it is acceptable to you. The analyst should not rely on the intervals.",
    ),
    "R20": Rule(
        "A study selects or weights patients by what an earlier one had followed them for.",
        "Weigh how sensitive that outcome is, since the proof does not cover it there. It is acceptable if you would "
        "let it be used as any other characteristic of a patient.",
    ),
}
_HOLDS = {
    Kind.SUM: "The site's sums, with its part of the noise, and masked. Alone they look random. Only the total over "
    "the sites can be read.",
    Kind.MODEL: "The site's sums for the model that makes the two groups comparable, with its part of the noise, and "
    "masked. Only the total over the sites can be read.",
    Kind.BUNDLE: "The list of the round's messages, and the request for the next sums that the plan fixes.",
    Kind.END: "The list of every site's sums. Each party adds them, and works the result out for itself.",
}


def _noise_faults(study: Noised, _: Policy) -> Iterator[Fault]:
    """R18"""
    for number, measured in enumerate(study.measured, 2):
        if (side := departure(*measured)) < 0:
            yield Fault(verdict=Verdict.FAIL, text=f"The total of round {number} holds less noise than the plan fixes.")
        elif side > 0:
            text = f"The total of round {number} holds more noise than the plan fixes, so the intervals are too narrow."
            yield Fault(verdict=Verdict.REVIEW, text=text)


def _parts_faults(study: Noised, _: Policy) -> Iterator[Fault]:
    """R21"""
    if sum(study.spent) > budget.rho_of(study.epsilon) * (1 + 1e-9):
        text = f"The rounds' noise gives ε = {budget.epsilon_of(sum(study.spent)):.2f}, which is more than the plan's."
        yield Fault(verdict=Verdict.FAIL, text=text)


class NoisyRules(Rulebook[Noised]):
    rules, reviews, holds = RULES | _RULES, _REVIEWS | {"R15": _REVIEWS["R20"]}, HOLDS | _HOLDS
    overlap = "selects or weights by follow-up of"

    def of_a_log(self, chain: Chain | None) -> tuple[str, ...]:
        if chain and not chain.has.one_door:
            return ("R1", "R2", "R3", "R4", "R12", "R13", "R15", "R18", "R19")
        return ("R1", "R2", "R3", "R4", "R12", "R13", "R18", "R19", "R21")

    def checks(self) -> Checks[Noised]:
        return super().checks() | {"R18": _noise_faults, "R21": _parts_faults}

    def weaker_than(self, study: Noised, policy: Policy) -> Iterator[str]:
        if not policy.max_epsilon:
            yield "The policy does not allow the method noisy."
        elif study.epsilon > policy.max_epsilon:
            allowed = f"{policy.max_epsilon:g}, which is {policy.whose_budget}"
            yield f"The plan spends ε = {study.epsilon:g}, and the policy allows {allowed}."

    def evidence_without_a_key(self, chain: Chain) -> dict[str, str]:
        took_part = f"The plan needs {chain.charter.quorum} sites, and {len(chain.members)} took part."
        return {"R19": took_part if chain.round > 1 else "The join was not finished."}

    def evidence(self, study: Noised, policy: Policy, compared: str) -> dict[str, str]:
        measured, whole = "No total has been opened.", budget.rho_of(study.epsilon)
        if spreads := ", ".join(f"{variance**0.5:.2f}" for variance, _ in study.measured):
            measured = (
                f"In each round, {study.measured[0][1]} slots hold noise alone. Its spread is {spreads} times what the "
                "plan fixes. This would show a build that is broken at most sites. It cannot show one site's fault, "
                "which that site's own audit does, or a site that cheats on purpose."
            )
        return {
            "R4": f"The plan spends ε = {study.epsilon:g}, and allows for {some_sites(study.colluding_sites)} to "
            f"cheat. The policy allows {policy.max_epsilon:g} for all the studies of a cohort together, which is "
            f"{policy.whose_budget}.",
            "R12": "The sums and their noise were worked out again from the plan, and compared with the coordinator's.",
            "R13": f"It was worked out again and compared with {compared}."
            if compared
            else "Every party works the result out from the shares. No published file was compared.",
            "R18": measured,
            "R21": f"The rounds take {', '.join(f'{rho / whole:.1%}' for rho in study.spent) or 'none'} of the budget, "
            "with the totals that stay at each site.",
        }

    def passed(self, study: Noised) -> str:
        proof = "" if study.whole_row else " Its proof did not cover this study's weights (see below)."
        return (
            f"The study ran as its signed plan says. Only totals over {study.sites - len(study.absent)} sites could be "
            "read, and they hold the random noise that the plan fixes. So no patient's record or exact time left a "
            "hospital. Counts were blurred, though a small one can sometimes be guessed. The protection is "
            f"differential privacy.{proof} {NO_OUTSIDE_REVIEW}"
        )

    def fields(self, study: Noised | None, evidence: Evidence) -> dict[str, Any]:
        if not study:
            return {"noisy": True}
        return {
            "noisy": True,
            "epsilon": study.epsilon,
            "assumptions": assurance.assumptions(study),
            "protection": [assurance.worst_reader(study)],
            "chances": assurance.chances(study, study.epsilon),
        }
