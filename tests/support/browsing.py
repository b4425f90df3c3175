"""Drives the console in the system's Chromium."""

PHONE = {"width": 360, "height": 740}
CHROMIUM_FLAGS = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    # These halve the processor time of a window and of a navigation.
    "--disable-features=RenderDocument,BackForwardCache,PaintHolding,WebUIOmniboxPopup,WebUIOmniboxAimPopup,"
    "SpareRendererForSitePerProcess,AutofillServerCommunication,Translate,MediaRouter,OptimizationHints",
]


async def send(page, button, fields=()):
    """Fill in fields by their labels (the last, where rows repeat one), and press a button."""
    for label, value in dict(fields).items():
        await page.get_by_label(label, exact=True).last.fill(value)
    async with page.expect_navigation():
        await page.get_by_role("button", name=button, exact=True).press("Enter")


async def follow(page, link):
    async with page.expect_navigation():
        await page.get_by_role("link", name=link, exact=True).first.press("Enter")
