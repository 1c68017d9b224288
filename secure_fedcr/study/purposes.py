"""What each round is for, and what a site's answer to it would give away, for a person who must release it."""

from audit import assurance, noise
from audit.release import Content
from protocol.envelope import Kind
from secure_fedcr.method.exact.gating import groups
from secure_fedcr.study.channel import Site
from secure_fedcr.study.view import View

_PURPOSES = {
    "join": "in which the sites agree to the plan",
    "gate": "the blind test of whether each group of patients is large enough",
    "committee": "which finishes the blind test of group sizes",
    "arms": "which counts the exposed patients and the controls",
    "propensity": "which fits the weights that make the two groups comparable",
    "cells": "which counts each outcome in each stretch of time",
    "update": "which corrects the curves and gives their errors",
    "regression": "which fits the regression models",
    "sums": "in which each site sends its sums, with noise",
    "close": "in which the sites sign the result",
}
_EXAMPLES = 3


def purpose(view: View) -> str:
    return _PURPOSES.get(view.round_name, "in which the relay's sites speak in turn")


def to_judge(view: View, site: Site) -> list[str]:
    """What the site's answer to the open round lets the others learn."""
    study = view.disclosure
    if view.kind is Kind.GATE:
        return ["The others learn one yes or no for each group, over all the sites together, and none of your counts."]
    if view.kind is Kind.TURN:
        return ["These numbers are this site's own, and are not masked. Add --numbers, and look at them."]
    if view.kind is not Kind.SUM:
        return ["Your patients' rows were not read for it."]
    if study.noise:
        return [
            "The others learn only the total over the sites, and that has noise in it.",
            *noise.protection(study, study.noise),
        ]
    asked = [release for release in study.releases if release.message == view.chain.head.header.name]
    covered = dict.fromkeys(group for release in asked for group in release.groups if groups.in_study(group))
    rows = view.coded(site).rows
    own = sorted(
        (int(groups.members(view.plan, group, rows).sum()), groups.describe(view.plan, group)) for group in covered
    )
    exact = sum(release.values for release in asked if release.content is Content.COUNT)
    return [
        f"The others learn only totals over all {study.sites} sites: {exact or 'no'} plain counts, and rounded sums. "
        f"They are over {len(covered)} groups of patients, each shown to have {assurance.group_size(study)}.",
        f"This site's policy ({site.policy.name}) was checked against the request, and holds." if site.policy else "",
        "The groups in which your own patients weigh most are these. Your part of each stays under the masks:",
        *(f"  {name} ({count:,} here)" for count, name in own[: -_EXAMPLES - 1 : -1]),
    ]
