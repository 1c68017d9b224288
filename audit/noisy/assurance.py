"""A noisy study's promise, in a lay reader's words. Consent, the brief and the audit quote these."""

import math

from audit import budget
from audit.noisy.record import Noised
from audit.report import Chance
from audit.wording import NO_OUTSIDE_REVIEW, some_sites

NOT_COVERED = (
    "Facts about groups. If most patients with a diagnosis have an event, the result shows that.",
    "A hospital's refusal, which can show that one of its records did not fit the plan. So after three proposals "
    "that gave no result, its software waits for your permission.",
    "Anything else released about these patients, such as a study without noise. If one withheld a small count, this "
    "study gives an estimate of it.",
)


def chances(study: Noised, epsilon: float) -> list[Chance]:
    """Each is a bound for someone who knows the records of all the patients whom the guess is not about."""
    if not study.whole_row:
        return []
    small = max(study.min_count - 1, 2)
    fact = "A yes-or-no fact, such as a diagnosis, about a patient known to be in it"
    guesses = {
        "Whether one patient was in the study at all": (2, budget.best_guess(epsilon)),
        fact: (2, budget.best_guess(epsilon, swapped=True)),
        f"The exact size of a small group, of 1 to {small} patients": (small, budget.best_count(epsilon, small)),
    }
    return [Chance(guess=text, blind=round(100 / n), best=math.ceil(100 * best)) for text, (n, best) in guesses.items()]


def worst_reader(study: Noised) -> str:
    """It leads up to the `chances`."""
    if not study.whole_row:
        return f"The plan has ε = {study.epsilon:g}, but the proof of its release did not cover its weights."
    helped = f", has the help of {some_sites(study.colluding_sites)}" if study.colluding_sites else ""
    return (
        f"This study's privacy budget is ε = {study.epsilon:g} (“epsilon”), for all its analyses together. A lower ε "
        f"means more noise and less risk. Imagine the worst reader: someone who wrote the plan, sees every total"
        f"{helped}, and already knows every other patient's record. Even they can only guess, though better "
        "than by luck."
    )


def protection(study: Noised) -> tuple[str, ...]:
    """The same in brief: for a patient, and for a count."""
    if not study.whole_row:
        return (worst_reader(study),)
    there, fact, count = chances(study, study.epsilon)
    return (
        f"ε = {study.epsilon:g}. Someone who knows every other record guesses rightly whether a patient was in the "
        f"study at most {there.best} times in 100, and a yes-or-no fact about them {fact.best} (blindly, 50).",
        f"They name a small count at most {count.best} times in 100 (blindly, {count.blind}).",
    )


def assumptions(study: Noised) -> list[str]:
    """What no log can show."""
    together = f"No more than {some_sites(study.colluding_sites)} cheats, or tells anyone the noise that it added."
    if study.colluding_sites > 1:
        together = f"No more than {study.colluding_sites} sites cheat, or tell anyone the noise that they added."
    return [
        "The sites are real, separate institutions. Each patient is at one of them, and appears once in its file.",
        f"{together} The others run this software unchanged."
        if study.colluding_sites
        else "Every site runs this software unchanged, and tells nobody the noise that it added.",
        "No site loses its record of earlier studies, or puts an older backup in its place.",
        f"The software does what its proof says. {NO_OUTSIDE_REVIEW}",
    ]
