"""Open a page in headless Chromium, and check what every page of ours promises."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

DESKTOP, PHONE = 1280, 375
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextmanager
def offline_page(path: Path) -> Iterator:
    """The loaded page. It fails the test if the page asks for anything but itself, or logs an error."""
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser_path is None:
        pytest.skip("no Chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    address, requests, complaints = path.resolve().as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=browser_path, args=[*_QUIET, "--disable-sync"])
        page = browser.new_context(offline=True).new_page()
        page.on("request", lambda request: requests.append(request.url))
        # What the page's own policy blocks never becomes a request, but is logged.
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        yield page
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert complaints == []


def check_page(path: Path) -> tuple[int, str]:
    """Every image shows and nothing sticks out, on a desktop and on a phone. Returns the image count and the text."""
    with offline_page(path) as page:
        page.evaluate("Promise.all([...document.images].map(image => image.decode()))")
        for width in (DESKTOP, PHONE):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            for image in page.locator("img").all():
                assert image.is_visible()
                assert image.get_attribute("alt")
                assert 200 < image.bounding_box()["width"] <= width
        assert page.locator("script, iframe, object, embed").count() == 0
        return page.locator("img").count(), page.locator("body").text_content()
