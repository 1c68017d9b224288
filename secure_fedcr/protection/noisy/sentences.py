"""What the report says of a noisy study."""

from audit.wording import some_sites
from secure_fedcr.plan import wording
from secure_fedcr.result import Result, by_name
from secure_fedcr.result.records import IMBALANCE, unbalanced
from secure_fedcr.words import NOT_BY_SITE, PAPER, POOLED, imbalance, title


def _is_old(result: Result) -> bool:
    """In format 3, each site made its weights from its own patients."""
    return result.format < 4


def is_adjusted(result: Result) -> bool:
    return result.plan.weighted


def _unconfirmed(result: Result) -> list[str]:
    """That no imbalance stands out says little, where the noise is larger than the customary limit."""
    rows = [row for row in result.balance if row.analysis == "weighted"]
    shown = [(abs(row.standardised_difference), row) for row in rows if row.standardised_difference is not None]
    if len(shown) == len(rows) and all(row.noise <= IMBALANCE for row in rows):
        return []
    label = result.plan.label
    text = "The noise is too large to confirm that the weighted arms are balanced."
    if shown:
        size, row = max(shown, key=lambda pair: pair[0])
        text += f" The largest difference is {size:.2f} ± {row.noise:.2f} SD, in {label(row.covariate)}."
    return [text]


def cautions(result: Result) -> list[str]:
    by_site = result.sites == 1 or result.plan.by_site
    found = imbalance(result) if by_site else [NOT_BY_SITE, *imbalance(result)]
    found += _unconfirmed(result) if not (_is_old(result) or unbalanced(result.balance)) else []
    if _is_old(result) and result.plan.weights.column and not result.plan.analysis.adjust_for_site:
        found.append("The sites' weights were used as they came, so differences between the sites may confound them.")
    return found


def _for_a_reviewer(result: Result) -> str:
    def ratios(one: Result) -> list[float]:
        rows = (row for row in one.estimates if row.arm == "difference" and row.cause == one.plan.causes[0])
        return [row.se / row.se_known_weights for row in rows if row.se and row.se_known_weights]

    main, every, here = ratios(result), [ratio for one in by_name(result).values() for ratio in ratios(one)], ""
    if main:
        here = (
            f" For the first event, it made a difference's standard error {min(main):.2f} to {max(main):.2f} times as "
            "large in the main "
            f"analysis{f', and up to {max(every):.1f} times in the others' if result.variants else ''}. "
            "For a rare event it matters more, and small steps in such a curve may be noise alone."
        )
    weights = (
        " The weights were made under noise too, which can leave a little imbalance that the intervals do not hold. "
        "The balance is therefore measured afresh, and the report warns where that imbalance may matter."
    )
    return (
        "The hospitals shared no records. Each added random noise to its sums, which limits what the totals can reveal "
        "about any one patient (differential privacy). The budget ε sets that limit, and a smaller one means more "
        "noise. The noise has a mean of zero and a known size, so it acts like further sampling error, and every "
        f"interval and p-value allows for it.{here} Counts are approximate and need not add up, running the study "
        "again would give other figures, and a value that the noise would swamp is withheld."
    ) + (weights if result.plan.weighted and not _is_old(result) else "")


def captions(result: Result) -> dict[str, str]:
    plan, found = result.plan, {"weights": title(wording.weights(result.plan, _is_old(result)))}
    if plan.weighted:
        refitted = not (_is_old(result) or plan.weights.supplied)
        found["within"] = ", with the weights fitted again" if refitted else ", under the main analysis's weights"
        found["test"] = "Score test"
        found["intervals"] = (
            "The intervals take the weights as known. For a contrast that errs on the wide side, unless a warning "
            "above says otherwise. An arm's own interval "
            + ("can be a little narrow" if result.method == "pooled" or _is_old(result) else "has an allowance besides")
            + ", since whom it describes depends on who happens to be in the other arm."
        )
    if result.method == "pooled":
        return found
    return found | {
        "method": f", with a privacy budget of ε = {plan.privacy.epsilon:g}. Every number has random noise in it, and "
        "the intervals allow for the noise in the sums.",
        "cohort": " ± gives the standard deviation of the noise. Each table has its own, so counts need not add up "
        f"or agree. ≈ marks other figures that have noise in them. A count under {plan.privacy.cap} is not shown.",
        "estimates": " The column Noise says how many times larger the noise made the difference's standard error.",
        "variants": " Each analysis has noise of its own. The figure beside its name is the standard deviation of the "
        "gap that this alone puts between its first difference and the main one. A gap under twice that may be noise.",
        "reviewer": _for_a_reviewer(result),
        "incidence": " The bands allow for the noise.",
        "balance": " A line spans twice the noise's standard deviation. One that misses the band shows imbalance, but "
        "one that crosses it does not show balance.",
        "hazards": "Each p is that of the interval beside it, which need not be symmetric. The score test is another.",
        "scores": " The bands show how far the noise may have moved them.",
    }


def methods(result: Result) -> list[str]:
    plan = result.plan
    sentences = [
        f"We used {wording.weights(plan, _is_old(result))}." if plan.weighted else "The analysis was not adjusted."
    ]
    sentences += [note.text.partition(". ")[0] + "." for note in result.notes if note.topic in ("covariate", "weights")]
    if plan.analysis.hazard_ratios:
        test = "robust score tests" if plan.weighted else "the log-rank test and Gray's test"
        periods = ", overall and between report times," if result.periods else ""
        sentences.append(
            f"We estimated cause-specific and subdistribution hazard ratios{periods} with Breslow's method for ties, "
            f"and compared the arms by {test}."
        )
    if plan.analysis.subgroups:
        names = wording.joined(map(plan.label, plan.analysis.subgroups))
        refitted = (
            "under the same weights" if _is_old(result) or plan.weights.supplied else "with the model fitted again"
        )
        tested = any(row.p_interaction is not None for row in result.subgroups)
        test = ", and tested whether the hazard ratios differed by a χ² test" if tested else ""
        sentences.append(f"We repeated the analysis within each level of {names}, {refitted}{test}.")
    if further := [f"“{name}” ({wording.changes(plan, own)})" for name, own in plan.variant_plans().items()]:
        sentences.append(f"The further analyses, all specified in the plan, were {wording.joined(further)}.")
    for name, variant in result.variants.items():
        removed = (note.text.partition(", ")[0].lower() for note in variant.notes if note.topic == "covariate")
        sentences += [f"In “{wording.variant_name(plan, name)}”, {text}." for text in removed]
    if plan.weighted and result.balance:
        sentences.append("We assessed the balance by standardised differences, before and after weighting.")
    errors = "Standard errors come from the influence function"
    if plan.weighted:
        errors += ", with the weights taken as known"
    if result.method == "pooled":
        intervals = "Intervals are 95%, on the logit scale for an arm and the log scale for a ratio."
        return [*sentences, f"{errors}.", intervals, POOLED]
    colluding = plan.privacy.colluding_sites
    covered = "With the weights held fixed, the analyses are" if _is_old(result) else "All that left the sites is"
    return [
        *sentences,
        f"{errors}, and include the noise.",
        "Intervals are 95%, by Wilson's method for an arm, Newcombe's for a difference, and Donner and Zou's "
        "MOVER-R for a ratio.",
        "Sites shared no rows. Each sent signed, encrypted and masked sums with discrete Gaussian noise, "
        "and the estimates were obtained from the total by one influence-function update of a monotone fit, adapted "
        f"from {PAPER}.",
        f"{covered} differentially private, with ε = {plan.privacy.epsilon:g} and δ = 10⁻⁶ for one patient's row"
        + (f", even if {some_sites(colluding)} colluded." if colluding else "."),
    ]
