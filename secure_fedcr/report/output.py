"""Result folders. One appears whole or not at all, and never replaces another."""

import os
import secrets
import shutil
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from audit.page import audit_files
from audit.report import AuditReport
from protocol.files import patiently, write_in_place
from secure_fedcr.errors import UsageError
from secure_fedcr.report.background import Figures, paint
from secure_fedcr.result import Result


def require_new(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder} already exists, and nothing in it was changed. Give a new or empty folder.")


def write_folder(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Files whose names end in .key are readable by their owner only."""
    require_new(folder)
    folder = folder.resolve()
    in_place = folder.exists()  # an empty folder may be someone's working directory, so it is filled, not replaced
    draft = (folder if in_place else folder.parent) / f".{secrets.token_hex(8)}.partial"
    try:
        for name, data in contents.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            write_in_place(draft / name, data, os.O_EXCL, 0o600 if name.endswith(".key") else 0o666)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    entries = dict.fromkeys(Path(name).parts[0] for name in contents)
    try:
        for source, target in [(draft / name, folder / name) for name in entries] if in_place else [(draft, folder)]:
            patiently(partial(source.rename, target))
    except OSError as error:
        raise UsageError(
            f"The results are written, but could not all be moved to {folder}: {error.strerror or error}. A virus "
            f"scanner may be holding them. Move them there yourself from the hidden folder {draft}."
        ) from None
    shutil.rmtree(draft, ignore_errors=True)  # it is empty, or gone


def result_files(
    result: Result,
    report: AuditReport | None,
    figures: Figures | None = None,
    warnings: Sequence[str] = (),
    earlier: str = "",
) -> dict[str, bytes]:
    """Everything that is published, result.json last."""
    from secure_fedcr.report.page import report_files

    audit, verdict = (audit_files(report), report.verdict.value) if report else ({}, None)
    numbers = {"result.json": result.model_dump_json().encode() + b"\n"}
    return report_files(result, verdict, figures or paint(result), warnings, earlier) | audit | numbers
