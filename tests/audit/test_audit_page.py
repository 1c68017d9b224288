"""The officer's pages in a real browser."""

import re

from audit.page import audit_files, site_page
from secure_fedcr import api
from secure_fedcr.plan import Plan
from secure_fedcr.study import site_audit
from secure_fedcr.study.local import LocalStudy
from tests.studies import cohort, deal, make_plan, make_rows

NASTY = "<script>document.title='ran'</script><img src=x>"


def nasty_study(method):
    plan = Plan.model_validate_json(make_plan(name=NASTY, method=method).model_dump_json().replace("cause1", NASTY))
    sites = [*deal(cohort(0, 1500), (8, 3, 2)), make_rows([9], 1)]
    return plan, {f"{NASTY} {i}": rows for i, rows in enumerate(sites)}


def show(page, tmp_path, html):
    (tmp_path / "page.html").write_bytes(html)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "page.html").as_uri())
    assert len(requests) == 1 and page.locator("script, img").count() == 0
    assert NASTY in page.inner_text("h1")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_audit_page_on_screen_and_in_print(page, tmp_path):
    finished = api.play(*nasty_study("aggregate"))
    show(page, tmp_path, audit_files(finished.report)["audit.html"])
    assert page.inner_text("#verdict strong") == "Pass" and page.locator("#verdict").bounding_box()["y"] < 250
    assert page.locator("#findings tr").count() == 14
    assert "no outside review" in page.inner_text("#verdict") and "yes" not in page.inner_text("#small-counts")
    assert page.locator("#cells rect").count() == sum(curve.time_points for curve in finished.report.curves)
    assert page.locator(".messages tr").count() == len(finished.log)
    assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf())) <= 8


def test_failed_audit_says_so_first(page, tmp_path):
    show(page, tmp_path, audit_files(api.play(*nasty_study("relay-as-published")).report)["audit.html"])
    assert page.inner_text("#verdict strong") == "Fail" and "Rule R5" in page.inner_text("#verdict")
    assert "What to do" in page.inner_text("#R8") and page.locator("#cells rect").count() == 0


def test_sites_own_page(page, tmp_path):
    study = LocalStudy(*nasty_study("aggregate"))
    study.play()
    view, site = study.sites[3]
    show(page, tmp_path, site_page(NASTY, view.identity.name, site_audit.site_audit(study.log, view.identity, site)))
    assert page.inner_text(".verdict strong") == "Pass" and "No count from 1 to 10" in page.inner_text("#deduction")
    assert page.locator("tr", has_text="exposed arm: everyone").locator("td").last.inner_text() == "1"
