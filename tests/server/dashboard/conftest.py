import contextlib
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"))


@pytest.fixture(scope="module")
def tab(browser):
    """Shared, as a new one takes longer to compile Plotly than most tests take."""
    with browser.new_page() as tab:
        yield tab


@pytest.fixture
def tolerant_page(tab):
    """For a test in which a request is meant to fail, which the console reports. A script's error still fails it."""
    size = tab.viewport_size
    with watching(tab, "pageerror", lambda error: error):
        yield tab
        tab.unroute_all(behavior="ignoreErrors")
        tab.goto("about:blank")
        tab.set_viewport_size(size)
        tab.context.clear_cookies()


@pytest.fixture
def page(tolerant_page, url, client):
    """Fails the test on any error in the console, or any request that leaves the server."""
    page, own = tolerant_page, (url, "data:", "blob:")
    with (
        watching(page, "console", lambda message: message.type == "error" and message.text),
        watching(page, "request", lambda request: not request.url.startswith(own) and request.url),
    ):
        yield page
        page.unroute_all(behavior="ignoreErrors")
        page.goto("about:blank")  # before its sessions are deleted


@contextlib.contextmanager
def watching(page, event, fault_of):
    faults = []

    def listener(happened):
        faults.append(fault_of(happened))

    page.on(event, listener)
    yield
    page.remove_listener(event, listener)
    assert list(filter(None, faults)) == []
