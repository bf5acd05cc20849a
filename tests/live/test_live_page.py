"""The live page in a real browser."""

import json
import shutil
from contextlib import contextmanager

import pytest
from commands import wait_until
from live_site import START, HandClock
from microdispatch.casefile.settings import Units
from microdispatch.live.connectors.http.server import serving
from microdispatch.live.mailbox import Mailbox, Override, PartyView, SlotSeries
from microdispatch.live.measurements import Reading
from microdispatch.live.series.pushed import PushedSeries
from msgspec.structs import replace

TOKEN, MARKUP = "a-token+of/enough=length", "<img src=x onerror=window.ran=1>"
VIEW = PartyView(
    name="battery",
    kind="storage",
    units=Units("kW", "€"),
    timezone="Asia/Kolkata",
    slot_seconds=3600,
    plan=SlotSeries([START, START + 3600], {"power": [2.5, -1], "price": [0.3, None], "energy": [3, 4]}),
    past=SlotSeries([START - 7200, START - 3600], {"power": [1, 0], "price": [0.1, 0.2], "energy": [5.5, 5.5]}),
    statuses=["optimal", "last_plan"],
    planned_at=START,
    fresh_until=START + 1800,
    present={"coordinator": True},
)


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium, from the test extra")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs Chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    only_loopback = "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", only_loopback):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"performance": "ALL", "browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@contextmanager
def showing(browser, view=VIEW, token_file=None, fragment=""):
    mailbox = Mailbox(HandClock(), view)
    with serving(mailbox, None, token_file, place="", preferred_port=0) as url:
        browser.get("about:blank")
        browser.get_log("browser")
        browser.get(f"{url}/{fragment}")
        yield mailbox, url


def sees(browser, **texts):
    return wait_until(lambda: all(text in browser.find_element("id", key).text for key, text in texts.items()), 20)


def count(browser, selector):
    return browser.execute_script("return document.querySelectorAll(arguments[0]).length", selector)


def test_it_keeps_up_with_its_party_and_says_when_it_cannot(browser):
    with showing(browser) as (mailbox, url):
        assert sees(browser, figure="2.5 kW", status="optimal", meaning="until 06:30", charts="Energy (kWh)")
        assert (count(browser, "path.past"), count(browser, "path.plan"), count(browser, "#alarm[hidden]")) == (3, 3, 1)
        mailbox.clock.seconds = 3700
        mailbox.view = replace(VIEW, warnings=["careful"], present={"coordinator": False})
        assert sees(browser, figure="−1 kW", status="last plan", warnings="careful", present="away", alarm="stale")
        assert browser.get_log("browser") == []
    assert sees(browser, alarm="cannot be reached")
    with serving(Mailbox(HandClock(), VIEW), url.removeprefix("http://"), None, place="", preferred_port=0):
        assert sees(browser, figure="2.5 kW")
        assert count(browser, "#alarm[hidden]") == 1
    log = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [entry["params"] for entry in log if entry["method"] == "Network.requestWillBeSent"]
    asked = {each["request"]["url"] for each in sent if each["documentURL"] == f"{url}/"}
    assert asked - {"data:,"} == {f"{url}/", f"{url}/view"}


@pytest.mark.parametrize("width", [1200, 320])
def test_names_stay_text_and_fit_the_screen(browser, width):
    plan, long = SlotSeries([START], {"price": [1], MARKUP: [2]}), MARKUP + "x" * 200
    keys = {"name": long, "warnings": [long], "present": {long: True, "b": False}, "units": Units(MARKUP, MARKUP)}
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    with showing(browser, replace(VIEW, kind="coordinator", plan=plan, reason=long, **keys)):
        assert sees(browser, **{"price-meaning": long})
        assert sees(browser, name=long, warnings=long, present=long, charts=MARKUP, price=MARKUP, attendance="1 of 2")
        assert count(browser, "img") == 0
        assert browser.find_element("tag name", "html").get_property("scrollWidth") <= width


def busy_site(name):
    return replace(
        VIEW,
        kind="site",
        past=SlotSeries(VIEW.past.starts, VIEW.past.values | {"planned_power": [2, 0]}),
        commands={f"{name}/mode": ["hold", "charge"], "roof/limit": [1.5, None], "wind/limit": [None, None]},
        stored={f"{name}/energy": (7.2, 10)},
        measurements={f"{name}/soc": Reading(START - 5, 72), "roof/output": Reading(START - 600, 1.5)}
        | {"wind/available": Reading(START - 9000, 0)},
        max_data_age=90,
        gauges={"power": name},
        pushed={name: PushedSeries([START, START + 3600], [1])},
        override=Override(2.5, START + 600),
        problems=[f"{name} does not follow"],
        reason=f"It saves {name} for the evening.",
    )


@pytest.mark.parametrize("width", [1200, 320])
def test_it_answers_an_operators_first_questions(browser, width):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    with showing(browser, busy_site(MARKUP)):
        assert sees(browser, status="override", reason=MARKUP, pushed="06:30", unmeasured="power")
        for card, texts in {
            "notices": [f"{MARKUP} does not follow", "wind: unavailable", "fixed at 2.5 kW until"],
            "commands": [f"{MARKUP}: Mode hold", "roof: Curtailed to 1.5 kW", "wind: Not curtailed"],
            "charge": ["72%", "7.2 of 10 kWh"],
            "measurements": ["72% 5 s ago", "1.5 kW 10 min ago, stale", "no 2 h ago"],
            "price-meaning": ["one more kWh"],
        }.items():
            shown = browser.find_element("id", card).text
            assert [text for text in texts if text not in shown] == []
        assert (count(browser, "td.bad"), count(browser, "path.plan"), count(browser, "img")) == (1, 4, 0)
        assert browser.find_element("tag name", "html").get_property("scrollWidth") <= width
        assert browser.get_log("browser") == []


@pytest.mark.parametrize("kind", ["load", "coordinator"])
def test_a_party_with_no_plan_says_so(browser, kind):
    with showing(browser, PartyView(name="new", kind=kind)):
        assert sees(browser, name="new", alarm="no plan yet")
        assert browser.get_log("browser") == []


def test_a_token_is_asked_for_once_or_taken_from_the_address(browser, tmp_path):
    (file := tmp_path / "token").write_text(TOKEN)
    with showing(browser, token_file=file):
        assert sees(browser, login="needs its token")
        browser.find_element("id", "token").send_keys(TOKEN[:-1] + "\n")
        assert sees(browser, alarm="token is wrong")
        browser.find_element("id", "token").send_keys(TOKEN[-1] + "\n")
        assert sees(browser, figure="2.5 kW")
        browser.refresh()
        assert sees(browser, figure="2.5 kW")
    with showing(browser, token_file=file, fragment=f"#token={TOKEN}") as (_, url):
        assert sees(browser, figure="2.5 kW")
        assert browser.current_url == f"{url}/"
