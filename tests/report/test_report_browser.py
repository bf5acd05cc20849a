"""The report in a real browser."""

import json
import shutil

import pytest
from microdispatch.report.report import write_report
from microdispatch.study import build_case, solve

NAMES = ["<script>window.ran=1", "<img src=x onerror=window.ran=1>", '"><svg onload=window.ran=1>']
MONEY = "</th><script>window.ran=1</script>"

COLOURED_PIXELS = """
const image = arguments[0], canvas = document.createElement("canvas");
[canvas.width, canvas.height] = [image.width, image.height];
const context = canvas.getContext("2d");
context.drawImage(image, 0, 0, image.width, image.height);
const pixels = context.getImageData(0, 0, image.width, image.height).data;
let count = 0;
for (let at = 0; at < pixels.length; at += 4) count += Math.abs(pixels[at] - pixels[at + 2]) > 40;
return count;
"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    devices = [
        {"kind": "generator", "max_power": 50, "cost": {"quadratic": 0.1, "linear": 10}},
        {"kind": "storage", "capacity": 20, "max_charge": 5, "max_discharge": 5, "initial_energy": 10},
        {"kind": "wind", "max_power": 20, "buy_price": 30, "sell_price": 2, "samples": [[3, 4], [12, 15]]},
    ]
    agents, units = dict(zip(NAMES, devices, strict=True)), {"power": "kW", "money": MONEY}
    folder = tmp_path_factory.mktemp("run")
    case = build_case(agents, slots=2, fixed_load=[20, 40], spinning_reserve=3, units=units)
    solve(case, inline=True, loss=0.3, out=folder)
    # Alone in its folder, as it would be after being sent on.
    return shutil.move(write_report(folder), tmp_path_factory.mktemp("sent") / "report.html")


@pytest.fixture(scope="module")
def browser(report):
    webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium, from the test extra")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs Chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "host-resolver-rules=MAP * ~NOTFOUND"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        # The page's policy forbids scripts and fetches. Without it, these tests show that the page tries none.
        chrome.execute_cdp_cmd("Page.setBypassCSP", {"enabled": True})
        chrome.set_window_size(1100, 900)
        chrome.get(report.as_uri())
        yield chrome


def test_no_name_or_unit_becomes_markup(browser):
    assert browser.execute_script("return window.ran") is None
    assert browser.find_elements("css selector", "script, svg, [onerror], [onload]") == []
    payments = browser.find_element("id", "payments").text
    assert all(text in payments for text in [*NAMES, MONEY])


def test_nothing_is_fetched(browser, report):
    log = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [entry["params"] for entry in log if entry["method"] == "Network.requestWillBeSent"]
    addresses = {request["request"]["url"] for request in requests if request["documentURL"] == report.as_uri()}
    assert {address for address in addresses if not address.startswith("data:")} == {report.as_uri()}


def test_every_figure_renders(browser):
    images = {image.get_attribute("id"): image for image in browser.find_elements("tag name", "img")}
    assert list(images) == ["schedule", "reserve", "storage", "renewables", "convergence", "timeline"]
    for name, image in images.items():
        assert browser.execute_script(COLOURED_PIXELS, image) > 100, name


@pytest.mark.parametrize("width", [1100, 500])
def test_the_page_fits_the_window(browser, width):
    browser.set_window_size(width, 900)
    page = browser.find_element("tag name", "html")
    assert page.get_property("scrollWidth") <= page.get_property("clientWidth")


def test_a_phone_gets_narrow_drawings_and_every_column(browser, report):
    phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        browser.get(report.as_uri())
        browser.execute_script("document.querySelectorAll('details').forEach(part => part.open = true)")
        edges = "return [...document.querySelectorAll('td, th, img')].map(part => part.getBoundingClientRect().right)"
        assert max(browser.execute_script(edges)) <= 390
        assert browser.find_element("tag name", "html").get_property("scrollWidth") == 390
        assert max(browser.execute_script("return [...document.images].map(image => image.naturalWidth)")) < 390
        label = "return getComputedStyle(document.querySelector('#payments td'), '::before').content"
        assert browser.execute_script(label) == '"Supplied (kWh)"'
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
