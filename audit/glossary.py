"""The terms that the officer's pages may use, each with its meaning."""

import re

TERMS = {
    "arm": "One of the two groups compared: the exposed patients, or the controls.",
    "budget": "How much the noisy studies of a cohort may reveal about one patient, written ε. Less is safer.",
    "cell": "A stretch of time whose patients, of one arm and one outcome, are counted together.",
    "censor": "A patient is censored if follow-up ended before any event.",
    "colluding_sites": "The plan's setting for how many sites may pool what they know without harm.",
    "covariate": "A fact about a patient, such as age, that the comparison is adjusted for.",
    "gate": "The blind test of whether each group of patients is large enough. It answers only yes or no.",
    "gradient": "Totals that say in which direction to improve a statistical model.",
    "hazard": "The rate at which an event happens among those who are still free of any.",
    "Hessian": "Totals of products of two covariates, which say how far to change a statistical model.",
    "knot": "The edge of a cell. It comes from a grid that the plan fixes, never from a patient.",
    "mask": "A random number added to a site's own. All the sites' masks add up to nothing.",
    "min_count": "The plan's setting for the fewest patients behind any opened total.",
    "noise": "A random number that is added to a total and never taken out, so that no one patient shows in it.",
    "propensity": "A patient's chance of being exposed, given their covariates.",
    "regression": "A statistical model of how several variables together bear on the rate of an event.",
    "relay": "A method in which large sites pass a running curve from one to the next.",
    "roster": "The list of the institutions that take part, with their keys.",
    "subdistribution": "A kind of hazard that goes with the share of all patients who have the event.",
    "weight": "A number by which a patient counts more or less, to make the two arms comparable.",
}
_LABELS = {"censor": "censored"}


def terms_in(text: str) -> list[tuple[str, str]]:
    """Those that `text` uses, and those that their meanings use in turn."""
    used = set[str]()
    while text:
        words = set(re.findall(r"\w+", text.lower()))
        new = {term for term in TERMS if any(word.startswith(term.lower()) for word in words)} - used
        used, text = used | new, " ".join(TERMS[term] for term in new)
    return [(_LABELS.get(term, term), meaning) for term, meaning in TERMS.items() if term in used]
