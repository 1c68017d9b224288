"""Each guard of the page is taken out in turn. The leak that it stops happens then, and not in the product."""

import logging
import os
import sys
import threading
from http.client import HTTPConnection

import pytest

from audit.page import template
from protocol import files
from secure_fedcr.app import server, studies
from tests.app.test_page import HOST, MARKUP, ORIGIN, SECRET, Page


@pytest.fixture
def page(tmp_path):
    """A page whose mapping quotes the site's file."""
    page = Page(tmp_path / "home")
    page("name", {"name": "North"})
    page.desk.write_mapping('missing.age = ["a value of ours"]')
    return page


def test_without_the_secret_s_check_another_account_reads_the_mapping(page, monkeypatch):
    def leaks():
        return "a value of ours" in page.client.get("/a-guess/mapping", ORIGIN).text

    assert not leaks()
    monkeypatch.setattr(server, "_is_secret", lambda *_: True)
    assert leaks()


def test_without_the_host_s_check_a_web_site_that_points_its_name_here_reads_the_mapping(page, monkeypatch):
    def leaks():
        headers = {"Host": "elsewhere.example:8123"}
        return "a value of ours" in page.client.get(f"/{SECRET}/mapping", ORIGIN, headers=headers).text

    assert not leaks()
    monkeypatch.setattr(server, "_is_to_us", lambda *_: True)
    assert leaks()


def test_without_the_origin_s_check_a_web_site_s_form_rewrites_the_mapping(page, monkeypatch):
    def rewrites():
        headers = {"Host": HOST, "Origin": "http://elsewhere.example"}
        page.client.post(f"/{SECRET}/mapping", ORIGIN, data={"text": 'id = "theirs"'}, headers=headers)
        return page.desk.mapping.id == "theirs"

    assert not rewrites()
    monkeypatch.setattr(server, "_is_from_us", lambda *_: True)
    assert rewrites()


def test_without_escaping_a_name_becomes_markup(tmp_path, monkeypatch):
    def unescaped(package, name):
        return template(package, name).environment.overlay(autoescape=False, cache_size=0).get_template(name)

    page = Page(tmp_path / "home")
    page("name", {"name": MARKUP})
    assert MARKUP not in page.html
    monkeypatch.setattr(server, "template", unescaped)
    page("card")
    assert MARKUP in page.html


@pytest.fixture
def serve_once(tmp_path, monkeypatch):
    """A function that starts the real server, asks it for one screen, and stops it."""
    opened = threading.Semaphore(0)

    def one_request(self):
        assert opened.acquire(timeout=60)
        threading.Thread(target=self.handle_request).start()
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.request("GET", f"/{SECRET}/name")
        assert b"hospital called" in connection.getresponse().read()
        connection.close()

    monkeypatch.setattr("secrets.token_urlsafe", lambda _: SECRET)
    monkeypatch.setattr("webbrowser.open", lambda _: opened.release())
    monkeypatch.setattr(server._Server, "serve_forever", one_request)
    monkeypatch.setattr(studies, "watch", lambda _: None)
    return lambda: server.serve(tmp_path, None, 1, lambda _: None, browser=True)


def test_without_the_quiet_handler_the_secret_is_logged(serve_once, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "werkzeug")
    serve_once()
    assert SECRET not in caplog.text
    monkeypatch.delattr(server._Quiet, "log")
    serve_once()
    assert SECRET in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_without_a_private_file_another_account_can_read_the_address(serve_once, tmp_path, monkeypatch, request):
    def leaks():
        serve_once()
        door = tmp_path / "app.html"
        return SECRET in door.read_text("utf-8") and bool(door.stat().st_mode & 0o004)

    umask, write = os.umask(0o022), files.write_durably
    request.addfinalizer(lambda: os.umask(umask))
    assert not leaks()
    monkeypatch.setattr(files, "write_durably", lambda path, data, private: write(path, data))
    assert leaks()
