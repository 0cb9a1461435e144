"""A real Chromium for the HTML reports. Import the `browser` and `visit` fixtures into a test module."""

import pytest
from playwright.sync_api import sync_playwright

from tests.support.programs import require_program

PHONE, DESKTOP = 320, 1100
# Keeps Chromium itself off the network.
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

_LAYOUT_FAULTS = """() => {
  const faults = [], all = selector => [...document.querySelectorAll(selector)];
  const seen = element => element.checkVisibility() && element.closest('thead')?.offsetHeight !== 1;
  if (document.documentElement.scrollWidth > innerWidth) faults.push('the page scrolls sideways');
  for (const cell of all('td, th').filter(seen))
    if (cell.scrollWidth > cell.clientWidth + 1) faults.push(`${cell.innerText} spills out of its cell`);
  for (const tick of all('.x-ticks span + span'))
    if (tick.previousElementSibling.getBoundingClientRect().right >= tick.getBoundingClientRect().left)
      faults.push(`the tick ${tick.innerText} touches its neighbour`);
  for (const image of all('img'))
    if (!image.naturalWidth || !image.alt) faults.push('an image is broken or undescribed');
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    program = require_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_FLAGS)


@pytest.fixture(scope="module")
def visit(browser):
    """Opens a file, and checks what holds for every report: it stands alone, runs nothing and fits the screen."""
    page = browser.new_context(offline=True).new_page()
    events = []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))

    def open_report(path):
        events.clear()
        page.emulate_media(media="screen")
        page.goto(path.as_uri())
        for width in (PHONE, 720, DESKTOP):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(_LAYOUT_FAULTS) == [], f"at {width} pixels"
        assert [event for event in events if not event.startswith("data:")] == [path.as_uri()]
        assert page.locator("script, iframe, object, a, form, [onerror]").count() == 0
        return page

    return open_report


def text(page, selector="body"):
    """What a reader sees there, on one line."""
    return " ".join(page.inner_text(selector).split())


def table_rows(page, section):
    """The cells of the rows that can be seen."""
    return page.locator(f"{section} tbody tr").evaluate_all(
        """rows => rows.filter(row => row.checkVisibility())
                       .map(row => [...row.cells].map(cell => cell.innerText.split(/\\s+/).join(' ').trim()))"""
    )
