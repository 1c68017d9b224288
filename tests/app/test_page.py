"""The data manager's page, without a browser. The site east uses it, and the other parties use the commands."""

import html
import re
import socket
import subprocess
import sys
import threading
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest
from werkzeug.test import Client

from secure_fedcr import cli
from secure_fedcr.app import server, studies
from secure_fedcr.app.desk import Desk
from secure_fedcr.home import proposals
from secure_fedcr.home.folder import locked
from secure_fedcr.reading.mapping import load_mapping
from tests.parties import Network
from tests.studies import PLAN_TOML

HOST, SECRET = "127.0.0.1:8123", "the-secret"
ORIGIN = f"http://{HOST}"
NOISY = PLAN_TOML + '[analysis]\nmethod = "noisy"\n[privacy]\nepsilon = 5\n'
COLUMNS = {"column:time": "time", "column:status": "status", "column:arm": "arm", "unit": "days"}
MARKUP = '<b id="x">&amp;'

pytestmark = pytest.mark.usefixtures("no_figures", "no_pauses")


class Page:
    """Making another is closing the program and starting it again."""

    def __init__(self, home):
        self.desk = Desk(home, None, 1)
        self.client = Client(server.application(self.desk, HOST, SECRET))

    def __call__(self, screen, form=None):
        """The words on the screen that this leads to."""
        how = {"method": "GET"} if form is None else {"method": "POST", "data": form}
        response = self.client.open(f"/{SECRET}/{screen}", ORIGIN, **how)
        if response.status_code == 303:
            return self(response.location.removeprefix(f"{ORIGIN}/{SECRET}/").removeprefix("./"))
        assert response.status_code == 200
        self.html, self.screen = response.text, screen
        return html.unescape(re.sub(r"(?s)<style.*</style>|<[^>]*>", "", self.html))

    def choose(self, network, file=None):
        assert "Read the proposal" in self("mailbox", {"mailbox": f'"{network.mailbox}"'})
        return self("file", {"file": str(file or network.files["east"])})

    def join(self, network):
        self.choose(network)
        assert "Is this how" in self("columns", COLUMNS)
        return self("join", {"fingerprint": network.fingerprint})

    def finish(self, network):
        for _ in range(20):
            network.step("hub", "north", "south")
            studies.step_due(self.desk)
            if "The study is finished" in self(f"study?id={network.fingerprint}"):
                return True
        return False


@pytest.fixture
def network(tmp_path, command, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    return Network(tmp_path, command)


@pytest.fixture
def page(network):
    return Page(network.folder / "east")


def propose(network, text=NOISY):
    assert network.propose(text)[0] == network.join("north")[0] == network.join("south")[0] == 0


def own_codes(network, title="Group"):
    table = pd.read_csv(file := network.files["east"])
    table.assign(arm=table.arm.map({1: "A", 0: "B"})).rename(columns={"arm": title}).to_csv(file, index=False)
    return int(table.arm.sum())


@pytest.mark.parametrize(
    ("secret", "headers"),
    [
        ("", {}),
        (SECRET[:-1], {}),
        ("é", {}),
        (SECRET, {"Origin": "http://127.0.0.1:8124"}),
        (SECRET, {"Origin": "null"}),
        (SECRET, {"Host": "elsewhere.example:8123"}),
    ],
)
def test_a_request_without_the_secret_or_from_another_origin_or_host_does_nothing(tmp_path, secret, headers):
    client, form = Page(tmp_path / "home").client, {"name": "North"}
    for method in ("GET", "POST"):
        refused = client.open(f"/{secret}/name", ORIGIN, method=method, data=form, headers=headers)
        assert refused.status_code == 403 and SECRET not in refused.text + str(refused.headers)
    assert not list(tmp_path.iterdir())
    taken = client.post(f"/{SECRET}/name", ORIGIN, data=form, headers={"Origin": ORIGIN})
    assert (tmp_path / "home" / "identity.key").exists() and "Set-Cookie" not in taken.headers
    assert taken.headers["Cache-Control"] == "no-store" and "'none'" in taken.headers["Content-Security-Policy"]


def test_the_page_listens_on_loopback_and_its_secret_is_on_no_command_line(tmp_path, monkeypatch, capsys):
    seen, opened = {}, threading.Event()

    def serve_one(self):
        assert opened.wait(60)
        address = re.search(r'url=(.*)"', (tmp_path / "app.html").read_text("utf-8"))[1]
        answering = threading.Thread(target=self.handle_request)
        answering.start()
        seen.update(address=address, bound=self.socket.getsockname()[0])
        seen["shared"] = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)
        seen["page"] = build_opener(ProxyHandler({})).open(address + "name").read().decode()
        raise KeyboardInterrupt

    monkeypatch.setattr("webbrowser.open", lambda url: (seen.update(browser=url), opened.set()))
    monkeypatch.setattr(server._Server, "serve_forever", serve_one)
    monkeypatch.setattr(studies, "watch", lambda _: None)
    assert cli.run(["app", "--home", str(tmp_path)]) == 0
    assert (seen["bound"], seen["shared"], seen["browser"]) == ("127.0.0.1", 0, (tmp_path / "app.html").as_uri())
    assert "hospital called" in seen["page"] and "".join(capsys.readouterr()).count(seen["address"][-20:]) == 1
    assert sys.platform == "win32" or not (tmp_path / "app.html").stat().st_mode & 0o077


def test_the_double_click_starts_the_same_command_and_no_other_command_loads_the_server():
    code = "import sys, secure_fedcr.cli as cli; print('werkzeug' in sys.modules); cli.open_app()"
    said = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True).stdout
    assert said.startswith("False") and "--no-browser" in said


def test_names_and_codes_with_markup_are_shown_as_text(network, page):
    network.run("other", "keygen", MARKUP)
    network.propose(NOISY.replace('"small study"', f"'{MARKUP}'"), ("east", "north", "other"))
    own_codes(network, MARKUP)
    network.files["east"].write_text(network.files["east"].read_text("utf-8").replace(",A", ",<i>A"))
    page.choose(network)
    steps = [("proposal",), ("brief",), ("decline",), ("columns",), ("columns", COLUMNS | {"column:arm": MARKUP})]
    steps += [("check",), ("codes?of=arm", {"code:<i>A": "is:1", "code:B": "is:0"}), ("mapping",), ("check",)]
    for step in [*steps, ("join",), ("join", {"fingerprint": network.fingerprint}), ("",)]:
        assert "<b id=" in page(*step) and "<b id=" not in page.html and "<i>" not in page.html, step
    assert MARKUP in Page(network.folder / "other")("card")


def test_a_wrong_file_leads_back_to_the_right_one(network, page):
    propose(network)
    (letter := network.folder / "letter.csv").write_bytes(b"%PDF-1.7")
    said = page.choose(network, letter)
    assert "this is a PDF" in said and "Choose another file" in said
    (staff := network.folder / "staff.csv").write_text("ward,beds\nA,3\n")
    page.choose(network, staff)
    assert "No column is chosen for 'time', 'status'" in page("columns", {"unit": "days"})
    assert "There is no file" in page("file", {"file": str(network.folder / "gone.csv")})
    assert "You have joined" in page.join(network) and page.finish(network)


def test_a_swapped_arm_shows_in_the_checks_and_the_mended_mapping_serves_the_commands(network, page):
    propose(network)
    exposed = own_codes(network)
    page.choose(network)
    assert "codes in “Group”" in page("columns", COLUMNS | {"column:arm": "Group"})
    assert f"A is control ({exposed})" in page("codes?of=arm", {"code:A": "is:0", "code:B": "is:1"})
    assert 'href="codes?of=arm"' in page.html
    assert f"A is exposed ({exposed})" in page("codes?of=arm", {"code:A": "is:1", "code:B": "is:0"})
    assert network.join("east", "--mapping", page.desk.home / "mapping.toml")[0] == 0
    assert "Under way" in page("") and "Carry on" not in page("") and page.finish(network)


def test_the_checks_say_neither_censored_nor_covariate(network, page):
    network.propose(PLAN_TOML + '[covariates]\nward = { levels = ["a", "b"] }\ndose = { range = [0, 9] }\n')
    table = pd.read_csv(file := network.files["east"])
    table.assign(ward=["a", "b"] * 150, dose=[1, 2, 2] * 100).to_csv(file, index=False)
    page.choose(network)
    said = page("columns", COLUMNS | {"column:ward": "ward", "column:dose": "dose"})
    assert f"0 is no event ({(table.status == 0).sum()})" in said and "ward patient characteristic" in said
    assert "the patient characteristic 'dose' takes only two values" in said
    assert "censored" not in said and "covariate" not in said


def test_a_wrong_fingerprint_sends_nothing(network, page):
    network.propose(NOISY)
    page.choose(network)
    page("columns", COLUMNS)
    for typed in ("0" * 64, network.fingerprint[:31]):
        assert "nothing was sent" in page("join", {"fingerprint": typed}) and network.fingerprint not in page.html
        assert f'value="{typed}"' in page.html
    assert not network.entries(1)


def test_a_lost_mailbox_is_waited_for_and_may_be_named_again(network, page):
    assert "There is no folder" in page("mailbox", {"mailbox": str(network.mailbox)})
    propose(network)
    page.join(network)
    moved, study = network.mailbox.rename(network.folder / "moved"), f"study?id={network.fingerprint}"
    studies.step_due(page.desk)
    assert "mount its drive" in page(study) and "keeps trying" in page(study)
    assert "You have joined" in page(study, {"mailbox": str(moved)})
    moved.rename(network.mailbox)
    assert "You have joined" in page(study, {"mailbox": str(network.mailbox)})
    network.mailbox.rename(moved)
    studies.step_due(page.desk)
    moved.rename(network.mailbox)
    assert page.finish(network)


def test_a_study_that_the_site_cannot_afford_says_what_it_can_and_is_declined(network, page):
    network.propose(NOISY.replace("epsilon = 5", "epsilon = 8"))
    page.join(network)
    network.propose(NOISY.replace("epsilon = 5", "epsilon = 7"))
    page.choose(network)
    said = page("columns", COLUMNS)
    assert "Ask the coordinator for a plan with epsilon" in said and 'href="decline"' in page.html
    assert "Nothing was sent" in page("join", {"fingerprint": network.fingerprint})
    assert "This site declined" in page("decline", {"study": network.fingerprint})
    assert "aborted the study (declined)" in network.run("hub", "step", "--study", network.fingerprint)[1]


def test_closing_the_page_at_any_screen_loses_nothing(network, page):
    propose(network, PLAN_TOML)
    own_codes(network)
    page.choose(network)
    page("columns", COLUMNS | {"column:arm": "Group"})
    page = Page(page.desk.home)
    assert "Carry on" in page("") and 'href="codes?of=arm"' in page.html
    page("codes?of=arm", {"code:A": "is:1", "code:B": "is:0"})
    page = Page(page.desk.home)
    assert "Is this how" in page("join", {"fingerprint": network.fingerprint}) and len(network.entries(1)) == 2
    page("join", {"fingerprint": network.fingerprint})
    network.step()
    page = Page(page.desk.home)
    assert page.finish(network) and "small study" in page(f"{network.fingerprint}/audit.html")
    assert "no newer proposal" in page("proposal")


def test_the_page_reads_no_file_for_a_proposal_that_join_would_not(network, page):
    for number in range(4):
        network.propose(NOISY.replace("small", f"probe {number}"))
        said = page.choose(network)
        assert ("Your file was not read" in said) == (number == 3) != ("300 rows" in said)
        if number < 3:
            network.run("hub", "abort", "--yes")
    assert "Your file was not read" in page("codes?of=arm")
    assert "300 rows" in page("words", {"--officer-agreed": "the officer, after a call"})
    assert proposals.load(page.desk.home)[-1].approval == "the officer, after a call"


def test_an_overlap_is_accepted_for_one_proposal_only(network, page):
    network.start().finish()
    for report in ("[100, 150]", "[100, 160]"):
        network.propose(PLAN_TOML.replace("[100, 200]", report))
        page("proposal")
        assert "can be subtracted" in page("check") and 'name="--accept-overlap"' in page.html
        assert "Is this how" in page("words", {"--accept-overlap": "the officer"})
        network.run("hub", "abort", "--yes")


def test_a_held_answer_leaves_only_when_released_and_a_site_can_withdraw(network, page):
    (policy := network.folder / "review.toml").write_text("min_count = 11\nrequire_review = true")
    assert network.run("east", "policy", policy)[0] == 0
    network.propose(NOISY)
    assert "See the answer" in page.join(network)
    study = f"?id={network.fingerprint}"
    page(f"release{study}", {"answer": "another"})
    assert "Release this answer?" in page(f"release{study}") and not network.entries(1)
    page(f"release{study}", {"answer": re.search(r'name="answer" value="(\w+)"', page.html)[1]})
    assert len(network.entries(1)) == 1 and "It cannot be undone" in page(f"withdraw{study}")
    assert "The study has stopped" in page(f"withdraw{study}", {"reason": "data-changed"})
    assert "aborted the study (data-changed)" in network.run("hub", "step")[1]


def test_the_page_leaves_a_study_to_a_command_that_is_stepping_it_and_then_takes_over(network, page):
    network.start(NOISY).step("hub")
    with locked(network.study("east")):
        studies.step_due(page.desk)
    assert "Another secure-fedcr is at work" in page(f"study?id={network.fingerprint}") and not network.entries(2)
    assert page.finish(network)


def test_a_site_that_the_study_has_gone_on_without_is_told_so(network, page):
    network.run("west", "keygen", "west")
    network.files["west"] = network.files["north"]
    network.propose(NOISY + "min_sites = 3", sites := ("east", "north", "south", "west"))
    assert [network.join(site)[0] for site in sites[1:]] == [0, 0, 0]
    page.join(network)
    (network.mailbox / network.entries(1, "site-001")[0].name).unlink()
    assert network.run("hub", "proceed")[0] == 0
    studies.step_due(page.desk)
    assert "has gone on without this site" in page(f"study?id={network.fingerprint}")


def test_a_workbook_with_two_sheets_and_two_dates_needs_no_editor(network, page):
    network.propose(NOISY)
    table, start = pd.read_csv(network.files["east"]), pd.Timestamp("2020-01-01")
    table = table.assign(began=start, ended=start + pd.to_timedelta(table.pop("time"), "D"))
    with pd.ExcelWriter(file := network.folder / "two.xlsx") as book:
        table[:5].to_excel(book, sheet_name="Draft", index=False)
        table.to_excel(book, sheet_name="Final", index=False)
    assert "The sheet that has the patients" in page.choose(network, file)
    assert "300 rows" in page("words", {"`sheet`": "Final"})
    assert "300 patients" in page("columns", COLUMNS | {"column:time": "", "start": "began", "end": "ended"})


def test_a_variants_columns_and_a_criterions_codes_are_asked_for_too(network, page):
    variant = '[variants.Ward]\neligibility.ward.keep = ["icu"]\ntime.column = "stay"\n'
    network.propose(NOISY + variant)
    table = pd.read_csv(file := network.files["east"])
    table.assign(Unit=["7", "8", "9"] * 100, stays=table.time).to_csv(file, index=False)
    page.choose(network)
    assert 'name="column:ward"' in page.html and '<option value="stays" selected>' in page.html
    assert "codes in “Unit”" in page("columns", COLUMNS | {"column:ward": "Unit", "column:stay": "stays"})
    said = page("codes?of=ward", {"code:7": "is:icu", "code:8": "other", "code:9": "other"})
    assert "7 is eligible (100)" in said and "8 is left out (100)" in said


def test_the_mapping_keeps_what_was_written_by_hand_for_other_plans_and_files(network, page):
    network.propose(NOISY)
    own_codes(network)
    page.choose(network)
    assert "not valid TOML" in page("mapping", {"text": "id = mrn"}) and "id = mrn<" in page.html
    page("mapping", {"text": 'columns.stage = "St"\nscale.weight = 2.0\ncodes.arm.1 = ["C", "B"]\nmissing.arm = ["9"]'})
    page("columns", COLUMNS | {"column:arm": "Group"})
    page("codes?of=arm", {"code:A": "is:1", "code:B": "is:0"})
    mapping = load_mapping(page.desk.home / "mapping.toml")
    assert (mapping.columns, mapping.scale) == ({"stage": "St", "arm": "Group"}, {"weight": 2})
    assert (mapping.codes, mapping.missing) == ({"arm": {"1": ("C", "A"), "0": ("B",)}}, {"arm": ("9",)})
