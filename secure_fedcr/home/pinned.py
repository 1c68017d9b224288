"""The rows that a site joined with. It answers from no others."""

import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from cryptography.exceptions import InvalidTag

from protocol import ciphers, files
from protocol.record import digest
from secure_fedcr.core.arrays import Array
from secure_fedcr.errors import DataError
from secure_fedcr.home.folder import Approval
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Events, Rows

_WARNINGS = "warnings.txt"


def reader_warnings(folder: Path) -> list[str]:
    """What the reader doubted in the pinned rows. It may quote them, so it is for this site's own report only."""
    return (folder / _WARNINGS).read_text(encoding="utf-8").splitlines() if (folder / _WARNINGS).exists() else []


def keep_warnings(folder: Path, warnings: Sequence[str]) -> None:
    if warnings:
        files.write_durably(folder / _WARNINGS, "\n".join(warnings).encode(errors="replace"), private=True)


def _packed(rows: Rows) -> tuple[list[Array], list[list[int]]]:
    """Each distinct column once, and by analysis where its columns are among them. The lists' events follow."""
    distinct: dict[int, tuple[int, Array]] = {}

    def place(column: Array | None) -> int:
        return -1 if column is None else distinct.setdefault(id(column), (len(distinct), column))[0]

    places = [list(map(place, one.columns)) for one in (rows, *rows.variants)]
    places += [list(map(place, one.events.arrays)) for one in rows.variants if one.events]
    return [column for _, column in distinct.values()], places


def whole_digest(rows: Rows) -> str:
    """Of every analysis's columns, in the file's order."""
    columns, places = _packed(rows)
    digests = [digest(column.tobytes()) for column in columns]
    return digest(json.dumps([[digests[at] if at >= 0 else "" for at in one] for one in places]).encode())


def freeze(folder: Path, rows: Rows, secret: bytes) -> None:
    """A noisy study answers from these, whatever becomes of the file."""
    columns, places = _packed(rows)
    np.savez(packed := io.BytesIO(), *columns, places=json.dumps(places))
    sealed = ciphers.encrypt(ciphers.derive(secret, "frozen rows"), packed.getvalue(), "rows")
    files.write_durably(folder / "rows.cache", sealed, private=True)


def reread(approval: Approval, plan: Plan) -> Rows:
    from secure_fedcr.reading.site_file import read_site

    rows = read_site(approval.data, plan, approval.mapping, leave_out=approval.leave_out).rows
    if whole_digest(rows) != approval.rows:
        raise DataError(f"{approval.data} has changed since this site joined. Put the earlier file back.")
    return rows


def frozen_rows(folder: Path, approval: Approval, plan: Plan, secret: bytes) -> Rows:
    try:
        packed = ciphers.decrypt(ciphers.derive(secret, "frozen rows"), (folder / "rows.cache").read_bytes(), "rows")
    except (FileNotFoundError, InvalidTag):
        return reread(approval, plan)
    arrays = dict(np.load(io.BytesIO(packed)))
    places, columns = json.loads(arrays.pop("places").item()), [*arrays.values(), None]
    packs = ([columns[at] for at in one] for one in places)
    main, *variants = (Rows.of(next(packs)) for _ in plan.every_plan())
    for place, variant in enumerate(plan.variants.values()):
        if variant.outcomes:
            variants[place] = replace(variants[place], events=Events(*next(packs)))
    return replace(main, variants=tuple(variants))


def pinned_rows(folder: Path, approval: Approval, plan: Plan, secret: bytes) -> Rows:
    """Parsing the file is most of a step's time, so the rows are cached under a key that depends on its bytes."""
    remedy = (
        "Put the earlier file back, and step again. If the study must use the corrected file, end it with "
        "`secure-fedcr abort --reason data-changed`, which says how to start again."
    )
    try:
        Path(approval.data).stat()
    except (FileNotFoundError, NotADirectoryError) as error:
        if files.may_pass(error):  # to Python, a Windows share that has dropped is a file that is not found
            raise
        raise DataError(f"{approval.data} is gone, so nothing was answered. {remedy}") from None
    cache, key = folder / "rows.cache", ciphers.derive(secret, f"rows/{digest(Path(approval.data).read_bytes())}")
    with suppress(FileNotFoundError, InvalidTag):
        arrays = dict(np.load(io.BytesIO(ciphers.decrypt(key, cache.read_bytes(), "rows"))))
        left_out = dict(zip(plan.reasons_to_leave_out, map(int, arrays.pop("left_out", ())), strict=True))
        tick, outcome, exposed, *covariates = arrays.values()
        return Rows(tick, outcome, exposed, tuple(covariates), left_out)

    from secure_fedcr.reading.site_file import read_site

    for old_floats in (False, True):
        data = read_site(approval.data, plan, approval.mapping, old_floats=old_floats)
        if (rows := data.rows).digest() == approval.rows:
            break
    else:
        raise DataError(
            f"{approval.data} has changed since this site joined, so nothing was answered from it. {remedy} "
            "If the file is the same, a newer release reads it differently: finish with the release that joined."
        )
    keep_warnings(folder, data.warnings)
    columns: list[Array] = [rows.tick, rows.outcome, rows.exposed, *rows.covariates]
    np.savez(packed := io.BytesIO(), *columns, left_out=list(rows.left_out.values()))
    files.write_durably(cache, ciphers.encrypt(key, packed.getvalue(), "rows"), private=True)
    return rows
