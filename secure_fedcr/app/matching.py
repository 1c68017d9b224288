"""The screens that match a file's columns and codes to the plan's. Each answer goes straight into the mapping."""

from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from secure_fedcr.app.desk import MAPPING, Desk, Form, Screen
from secure_fedcr.app.joining import admitted
from secure_fedcr.errors import DataError
from secure_fedcr.plan import DAYS_IN, Plan, fold
from secure_fedcr.reading import matching
from secure_fedcr.reading.column import Column
from secure_fedcr.reading.draft import count_codes
from secure_fedcr.reading.formats import read_sheet
from secure_fedcr.reading.layout import lay_out
from secure_fedcr.reading.mapping import codes_for, missing_for
from secure_fedcr.reading.sheet import Sheet
from secure_fedcr.reading.toml_file import read_text
from secure_fedcr.reading.wording import quoted


def _opened(desk: Desk) -> tuple[Plan, Sheet]:
    plan, path = admitted(desk).view.plan, Path(desk.choices.file)
    try:
        return plan, read_sheet(path, None, (), desk.mapping)
    except DataError as error:
        raise DataError(f"{path.name}: {error}") from None


def _without(table: dict[str, Any], *names: str) -> dict[str, Any]:
    return {key: own for key, own in table.items() if fold(key) not in map(fold, names)}


def _columns(desk: Desk, _: Form) -> dict[str, Any]:
    (plan, sheet), mapping = _opened(desk), desk.mapping
    counts = {title: count_codes(Column.of(sheet, title, frozenset(), [])) for title in sheet.frame.columns}
    wanted, guessed = matching.wanted(plan), set()
    chosen = {name: matching.title_of(name, sheet, mapping) for name in wanted}
    times = [title for title in (mapping.time.column, mapping.time.start, mapping.time.end) if title in counts]
    if len(times) == len(plan.time.columns):
        chosen |= zip(plan.time.columns, times, strict=True)
    for name in (name for name in wanted if not chosen[name]):
        spare = {title: own for title, own in counts.items() if title not in chosen.values()}
        chosen[name] = matching.guess_title(name, wanted[name], spare)
        guessed |= {name} if chosen[name] else set()
    found = {"wanted": wanted, "chosen": chosen, "guessed": guessed, "counts": counts, "rows": len(sheet.frame)}
    found |= {"identifier": mapping.id, "file": Path(desk.choices.file)}
    return found | {"plan": plan, "time": mapping.time, "units": DAYS_IN}


def _next(desk: Desk, plan: Plan, sheet: Sheet, after: str = "") -> str:
    """The next column that has a code without a meaning, or else the checks."""
    wanted, mapping = matching.wanted(plan), desk.mapping
    for name in list(wanted)[list(wanted).index(after) + 1 if after else 0 :]:
        if wanted[name].codes and (title := matching.title_of(name, sheet, mapping)):
            found = matching.codes_in(sheet, title, name, wanted[name], mapping)
            if not matching.is_settled(wanted[name], found):
                return desk.go(f"codes?{urlencode({'of': name})}")
    return "check"


def _take_columns(desk: Desk, form: Form) -> str:
    (plan, sheet), mapping = _opened(desk), desk.mapping
    chosen = {name: form.get(f"column:{name}", "") for name in matching.wanted(plan)}
    time: dict[str, Any] = {key: form[key] for key in ("start", "end") if form.get(key)}
    if not plan.time.column:
        time = mapping.time.model_dump() if mapping.time.column else {}
    elif not time and form["unit"] != plan.time.unit:
        time = {"unit": form["unit"]}
    # A wrong file must not cost the mapping its entries.
    answered = [name for name in chosen if chosen[name] or matching.title_of(name, sheet, mapping)]
    columns = _without(mapping.columns, *answered)
    columns |= {name: own for name, own in chosen.items() if own not in ("", name)}
    desk.amend_mapping(columns=columns, time=time, id=form.get("id") or None)
    read = (title for layout in lay_out(plan.every_plan(), desk.mapping) for title in layout.wanted)
    if lacking := [title for title in dict.fromkeys(read) if fold(title) not in map(fold, sheet.frame.columns)]:
        raise DataError(f"No column is chosen for {quoted(lacking)}. Choose one for each, or choose another file.")
    return _next(desk, plan, sheet)


def _codes(desk: Desk, form: Form) -> dict[str, Any] | str:
    (plan, sheet), name = _opened(desk), form["of"]
    if not ((wanted := matching.wanted(plan).get(name)) and (title := matching.title_of(name, sheet, desk.mapping))):
        return "columns"
    return {"title": title, "wanted": wanted, "found": matching.codes_in(sheet, title, name, wanted, desk.mapping)}


def _take_codes(desk: Desk, form: Form) -> str:
    """What the mapping says of codes that this file lacks is kept."""
    (plan, sheet), mapping, name = _opened(desk), desk.mapping, form["of"]
    chosen = {key.removeprefix("code:"): own for key, own in form.items() if key.startswith("code:")}
    kept = {code: f"is:{planned}" for planned, own in codes_for(name, mapping).items() for code in own}
    kept |= dict.fromkeys(missing_for(name, mapping), "missing")
    codes: dict[str, list[str]] = {}
    for code, answer in (_without(kept, *chosen) | chosen).items():
        codes.setdefault(answer, []).append(code)
    placed = {answer.removeprefix("is:"): own for answer, own in codes.items() if answer.startswith("is:")}
    missing = _without(mapping.missing, name) | ({name: codes["missing"]} if "missing" in codes else {})
    desk.amend_mapping(codes=_without(mapping.codes, name) | {name: placed}, missing=missing)
    return _next(desk, plan, sheet, name)


def _mapping(desk: Desk, _: Form) -> dict[str, Any]:
    if not (path := desk.home / MAPPING).exists():
        desk.amend_mapping()
    return {"text": read_text(path, DataError), "path": path}


def _take_mapping(desk: Desk, form: Form) -> str:
    desk.write_mapping(form["text"])
    desk.mapping  # noqa: B018  (its mistakes are shown beside the text)
    return desk.go("columns")


SCREENS: dict[tuple[str, str], Screen] = {
    ("GET", "columns"): _columns,
    ("POST", "columns"): _take_columns,
    ("GET", "codes"): _codes,
    ("POST", "codes"): _take_codes,
    ("GET", "mapping"): _mapping,
    ("POST", "mapping"): _take_mapping,
}
