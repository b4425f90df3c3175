"""Checks the console's pages in a browser: axe-core, overflow and users' markup, at two widths.

With SCREENSHOTS set to a folder, it saves a picture of each.
"""

import os
import re

from browsing import PHONE
from peer_environments import peer_python

DESKTOP = {"width": 1280, "height": 860}
DOWNLOADS = re.compile(r"csv|-columns|export=|/cim$|/file$")
# Only the table of a baseline's days may scroll sideways.
OVERFLOWING = """[document.documentElement, ...document.querySelectorAll(".card, .scroll:not(:has(.matrix))")]
    .filter(each => each.scrollWidth > each.clientWidth + 1).map(each => each.outerHTML.slice(0, 150))"""


def console_routes(node, method):
    paths = [route.resource.canonical for route in node.api.app.router.routes() if route.method == method]
    return [path for path in paths if not re.match("/(api/|console/|healthz|readyz|metrics)", path)]


def route_of(link, routes):
    path = link.partition("?")[0]
    return next(each for each in routes if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", each), path))


class PageChecks:
    def __init__(self, node):
        python = peer_python("axe", "--no-deps", "axe-playwright-python==0.1.8")
        (axe,) = python.parents[1].glob("lib/*/site-packages/axe_playwright_python/axe.min.js")
        self._axe, self.routes = axe.read_text(), console_routes(node, "GET")
        self.faults, self.seen = [], set()

    async def check(self, page, name):
        """Check what the browser shows now."""
        await page.evaluate(self._axe)
        for width, size in (("phone", PHONE), ("desktop", DESKTOP)):
            await page.set_viewport_size(size)
            found = await page.evaluate("axe.run({resultTypes: ['violations']}).then(all => all.violations)")
            self.faults += [(name, width, each["id"], each["nodes"][0]["html"][:150]) for each in found]
            self.faults += [(name, width, "overflows", each) for each in await page.evaluate(OVERFLOWING)]
            if folder := os.environ.get("SCREENSHOTS"):
                await page.screenshot(
                    path=f"{folder}/{width}{re.sub(r'[^a-z0-9-]+', '_', name)}.png", full_page=True
                )
        if await page.locator("i, script:not([src])").count():
            self.faults.append((name, "has a user's markup"))
        if "<span" in await page.locator("main").inner_text():
            self.faults.append((name, "shows its own markup as text"))

    async def crawl(self, page, first_links, *, who="", follow=True):
        """Check these pages, and then one of each other kind that they lead to."""
        links, visited = list(first_links), set()
        for number, link in enumerate(links):
            route, is_given = route_of(link, self.routes), number < len(first_links)
            if DOWNLOADS.search(link) or (route in visited and not is_given):
                continue
            visited.add(route)
            if (status := (await page.goto(link)).status) != 200:
                self.faults.append((who + link, status))
            if follow:
                links += await page.eval_on_selector_all(
                    "a[href^='/']", "all => all.map(a => a.getAttribute('href'))"
                )
            await self.check(page, who + link[:50])
        self.seen |= visited
