"""`run` plays some sites, and draws the figures, in other processes."""

import os
import subprocess
import sys
from functools import partial, partialmethod

import pytest

from protocol.envelope import parse
from protocol.errors import ProtocolError
from secure_fedcr import UsageError, load_result
from secure_fedcr.protection.exact.plainly import compute
from secure_fedcr.report.figures import figure_files
from secure_fedcr.report.tables import csv_files
from secure_fedcr.rows import Rows
from secure_fedcr.study import local
from secure_fedcr.workers import Worker
from tests.studies import cohort, deal, make_plan, named, write_study

SITES = deal(cohort(0, 1200), (4, 3, 2, 1))


def test_the_command_gives_the_same_digits_as_one_process(tmp_path):
    """Only a process of its own has a single thread, and so forks. The other tests here spawn."""
    plan, files = write_study(tmp_path, SITES)
    command = [sys.executable, "-m", "secure_fedcr", "run", plan, *files, "--out", tmp_path / "out"]
    subprocess.run(command, check=True, capture_output=True)
    assert (tmp_path / "out/estimates.csv").read_bytes() == csv_files(compute(make_plan(), SITES))["estimates.csv"]
    drawn = {f"figures/{path.name}": path.read_bytes() for path in (tmp_path / "out/figures").iterdir()}
    alone = figure_files(load_result(tmp_path / "out"))
    assert drawn.keys() == alone.keys() and len(drawn) >= 6  # so both painters had a figure
    assert all(drawn[name] == alone[name] for name in drawn if name.endswith(".png"))


def test_a_site_that_is_added_up_in_pieces_gives_the_same_digits(monkeypatch):
    whole = compute(make_plan(), SITES)
    monkeypatch.setattr(Rows, "chunks", partialmethod(Rows.chunks, 100))
    assert csv_files(compute(make_plan(), SITES)) == csv_files(whole)


def test_sites_in_the_other_process_check_for_themselves(monkeypatch):
    """They are given an end that the coordinator did not sign, and the parties here are given the true one."""
    with Worker(local.hosting) as host:
        study, send = local.LocalStudy(make_plan(), named(SITES), host=host), host.send
        assert 0 < len(study.sites) < len(SITES)

        def forged(value):
            answers, bundle = value
            if parse(bundle).header.kind == "end":
                bundle = bundle[:-30] + (b"A" if bundle[-30:-29] != b"A" else b"B") + bundle[-29:]
            send((answers, bundle))

        monkeypatch.setattr(host, "send", forged)
        with pytest.raises(ProtocolError, match="is not signed with the key") as refusal:
            study.play()
    assert (refusal.value.rule, refusal.value.sender) == ("R1", "coordinator")


def test_a_worker_that_dies_is_reported_and_not_waited_for():
    with Worker(partial(os._exit, 1)) as worker:
        worker.send("anything")
        with pytest.raises(UsageError, match="ended early"):
            worker.receive()
