"""Entries of a mapping that a plan has no use for. One mapping serves many plans, so most are harmless."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from secure_fedcr.errors import DataError
from secure_fedcr.plan import Plan, fold
from secure_fedcr.reading.layout import Layout, code_groups, number_columns
from secure_fedcr.reading.mapping import SiteMapping, codes_for
from secure_fedcr.reading.wording import did_you_mean, quote, quoted


def likely_slips(plans: Sequence[Plan], layouts: Sequence[Layout], mapping: SiteMapping) -> list[str]:
    """Warnings of keys that look misspelt. A column that is read, in a table that cannot hold it, is an error."""
    declared: dict[str, list[str]] = {}
    for name, groups in (pair for plan in plans for pair in code_groups(plan).items()):
        declared.setdefault(name, []).extend(code for codes in groups for code in codes)
    columns = [name for plan in plans for name in plan.columns]
    columns += [name for own in plans[0].lists.values() for name in own.listed.values()]
    listed = [name for plan in plans for name, own in plan.criteria.items() if own.keep or own.drop]
    numbers = [name for plan in plans for name in number_columns(plan)]
    titles = {fold(title) for layout in layouts for title in layout.wanted} - set(map(fold, mapping.columns))
    found = list(_misspelt("[columns]", mapping.columns, columns))
    for table, keys, known in (
        ("[codes]", mapping.codes, [*declared, *listed, *numbers]),
        ("[scale]", mapping.scale, numbers),
        ("[missing]", mapping.missing, [name for layout in layouts for name in layout.titles]),
    ):
        if misplaced := [key for key in _unknown(keys, known) if fold(key) in titles | set(map(fold, columns))]:
            raise DataError(
                f"the mapping's {table} has the key {quote(misplaced[0])}, but its keys must be the plan's: "
                f"{quoted(dict.fromkeys(known), 30) or 'it has none'}. The site's own spelling goes after the "
                "equals sign."
            )
        found += _misspelt(table, keys, known)
    for name, codes in declared.items():
        own = codes_for(name, mapping)
        found += _misspelt(f"[codes.{name}]", own, codes)
        unmapped = set(map(fold, _unknown(codes, own)))
        found += [
            f"the mapping's [codes.{name}] has the key {quote(key)}, which the plan lacks, and gives it one of the "
            "plan's own codes. The plan's code goes on the left, and the site's after the equals sign."
            for key in _unknown(own, codes)
            if unmapped.intersection(map(fold, own[key]))
        ]
    return found


def _unknown(keys: Iterable[str], known: Iterable[str]) -> list[str]:
    folded = set(map(fold, known))
    return [key for key in keys if fold(key) not in folded]


def _misspelt(table: str, keys: Collection[str], known: Collection[str]) -> Iterator[str]:
    """Keys that are nearly one of the plan's, for which the table has no entry."""
    for key in _unknown(keys, known):
        if near := did_you_mean(key, _unknown(known, keys)):
            yield f"the mapping's {table} has the key {quote(key)}, which this plan does not use.{near}"
