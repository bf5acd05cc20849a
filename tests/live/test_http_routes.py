"""The routes, guards and limits of a real server, whose party the test plays."""

import http.client
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from commands import wait_until
from live_site import START, HandClock
from microdispatch.casefile.errors import CaseError
from microdispatch.live.connectors.http import limits
from microdispatch.live.connectors.http.server import serving
from microdispatch.live.mailbox import (
    MAX_WAITING,
    Mailbox,
    Measurement,
    Override,
    PartyView,
    RequestRejected,
    SeriesDrop,
    SeriesPush,
    SlotSeries,
)
from microdispatch.live.series.pushed import PushedSeries
from msgspec.structs import replace

TOKEN = "a-token-of-enough-length"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
NOON, ONE = "2026-06-01T12:00", "2026-06-01T13:00"
VIEW = PartyView(
    name="battery",
    kind="storage",
    timezone="Europe/Berlin",
    slot_seconds=3600,
    plan=SlotSeries([START, START + 3600], {"power": [np.float64(2), -1], "price": [0.3, None], "energy": [3, 4]}),
    statuses=["optimal", "last_plan"],
    planned_at=START,
    fresh_until=START + 1800,
    warnings=["careful"],
)


class Endpoint:
    def __init__(self, mailbox, url):
        self.mailbox, self.url, self.port = mailbox, url, int(url.rpartition(":")[2])

    def ask(self, path, body=None, headers=None, method=None):
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        with closing(http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=20)) as connection:
            connection.request(method or ("GET" if body is None else "PUT"), path, data, headers or {})
            answer = connection.getresponse()
            self.headers, text = answer.headers, answer.read()
        return answer.status, json.loads(text) if "json" in self.headers["Content-Type"] else text

    def refusal(self, *arguments, **keys):
        status, body = self.ask(*arguments, **keys)
        assert body["error"].startswith(body["field"] + ": ")
        return status, body["field"]

    def put(self, path, body, outcome, headers=None, method=None):
        """What the party is handed, and what the client then gets."""
        with ThreadPoolExecutor() as pool:
            asked = pool.submit(self.ask, path, body, headers, method)
            [(request, answer)] = wait_until(self.mailbox.take, 10)
            assert not asked.done()
            (answer.set_exception if isinstance(outcome, RequestRejected) else answer.set_result)(outcome)
            return request, *asked.result()

    def connect(self, data=b""):
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=20)
        connection.sendall(data)
        return connection


@pytest.fixture
def serve(tmp_path, caplog):
    with ExitStack() as stack:

        def start(view=VIEW, http=None, token=None, port=0):
            mailbox, file = Mailbox(HandClock(), view), tmp_path / "token"
            file.write_text(f"{token}\n")
            server = serving(mailbox, http, token and file, place="site.toml: ", preferred_port=port)
            return Endpoint(mailbox, stack.enter_context(server))

        yield start
    assert caplog.get_records("call") + caplog.records == []


@pytest.fixture
def endpoint(serve):
    return serve()


def rest_of(connection):
    with connection, connection.makefile("rb") as stream, suppress(ConnectionResetError):
        return stream.read()
    return b""


def test_the_setpoint_follows_the_clock(endpoint):
    times = {"valid_until": "2026-06-01T03:00:00+02:00", "time": "2026-06-01T02:00:00+02:00"}
    assert endpoint.ask("/setpoint") == (200, {"power": 2, "status": "optimal", "warnings": ["careful"], **times})
    for seconds, power, status in [(3599.9999, 2, "optimal"), (3600, -1, "last_plan"), (7200.5, 0, "fallback")]:
        endpoint.mailbox.clock.seconds = seconds
        body = endpoint.ask("/setpoint")[1]
        assert (body["power"], body["status"]) == (power, status)
        assert datetime.fromisoformat(body["valid_until"]).timestamp() > START + seconds


def test_the_plan_begins_at_the_present_slot_of_the_latest_view(endpoint):
    assert endpoint.ask("/plan")[1]["power"] == [2, -1]
    endpoint.mailbox.clock.seconds = 3601
    rest = {"times": ["2026-06-01T03:00:00+02:00"], "power": [-1], "price": [None], "energy": [4]}
    assert endpoint.ask("/plan") == (200, rest | {"statuses": ["last_plan"]})
    endpoint.mailbox.view = replace(VIEW, statuses=["fallback"] * 2)
    assert endpoint.ask("/plan")[1]["statuses"] == ["fallback"]


def test_modes_and_limits_are_given_for_each_device_of_a_site(endpoint):
    plan = SlotSeries(VIEW.plan.starts, {"power": [2, -1], "store/power": [0, -3], "pump/on": [0, 1]})
    commands = {"store/mode": ["hold", "charge"], "roof/limit": [None, 2]}
    endpoint.mailbox.view = replace(VIEW, plan=plan, commands=commands)
    for seconds, expected in [
        (0, {"store/mode": "hold", "roof/limit": None, "store/power": 0, "pump/on": False}),
        (3600, {"store/mode": "charge", "roof/limit": 2, "store/power": -3, "pump/on": True}),
        (7200, {"store/mode": "self_consumption", "roof/limit": None}),
        (-1, {"store/mode": "self_consumption", "roof/limit": None}),
    ]:
        endpoint.mailbox.clock.seconds = seconds
        assert {key: value for key, value in endpoint.ask("/setpoint")[1].items() if "/" in key} == expected
    endpoint.mailbox.clock.seconds = 3600
    assert endpoint.ask("/plan")[1].items() >= {"store/mode": ["charge"], "roof/limit": [2]}.items()


def test_an_override_is_set_shown_and_lifted(endpoint):
    override = Override(-2.5, START + 600)
    assert endpoint.put("/override", {"power": "-2.5", "until": "2026-06-01T02:10"}, [])[:2] == (override, 200)
    assert endpoint.put("/override", None, [], method="DELETE")[:2] == (Override(None, None), 200)
    endpoint.mailbox.view = replace(VIEW, override=override)
    body = endpoint.ask("/setpoint")[1]
    assert (body["status"], body["valid_until"]) == ("override", "2026-06-01T02:10:00+02:00")
    endpoint.mailbox.clock.seconds = 600
    assert endpoint.ask("/setpoint")[1]["status"] == "optimal"
    for body, field in [
        ({"power": 1}, "until"),
        *(({"power": 1, "until": until}, "until") for until in (None, "soon", 600, "2026-06-01T02:10")),
        *(({"power": power, "until": NOON}, "power") for power in (None, True, "on", "nan", 2e15)),
        ({"power": 1, "until": NOON, "mode": "hold"}, "mode"),
    ]:
        assert endpoint.refusal("/override", body) == (422, field), body


def test_health_fails_without_a_current_plan_or_with_a_problem(endpoint):
    details = {"planned_at": "2026-06-01T02:00:00+02:00", "warnings": ["careful"]}
    assert endpoint.ask("/health") == (200, {"status": "ok", **details, "problems": []})
    endpoint.mailbox.view = replace(VIEW, problems=["it cannot store"])
    assert endpoint.ask("/health") == (503, {"status": "impaired", **details, "problems": ["it cannot store"]})
    endpoint.mailbox.view = VIEW
    for seconds, cause in [(1801, "overdue"), (-600, "in the future")]:
        endpoint.mailbox.clock.seconds = seconds
        code, body = endpoint.ask("/health")
        assert (code, body["status"]) == (503, "stale")
        assert cause in body["problems"][0]


def test_other_routes_and_methods_are_refused(serve):
    endpoint = serve(PartyView(name="coordinator", kind="coordinator"))
    assert endpoint.refusal("/setpoint") == (404, "path")
    assert endpoint.refusal("/measurement", {"power": 1}, method="DELETE") == (405, "method")
    assert endpoint.headers["Allow"] == "PUT, POST"
    assert endpoint.refusal("/override", {"power": 1, "until": NOON}) == (404, "path")


def test_a_measurement_is_answered_only_when_the_party_has_it(endpoint):
    body = {"power": 1, "a/on": True, "b": {"energy": 2.5}, "time": "2026-06-01T02:00"}
    expected = Measurement({"power": 1, "a/on": 1, "b/energy": 2.5}, START)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert endpoint.put("/measurement", body, ["late"], form) == (expected, 200, {"warnings": ["late"]})
    refused = endpoint.put("/measurement", {"x": 1}, RequestRejected("x", "is unknown"))
    assert refused == (Measurement({"x": 1}), 422, {"error": "x: is unknown", "field": "x"})


@pytest.mark.parametrize("path", ["a/devices[0].price", "a%2Fdevices%5B0%5D.price"])
def test_a_series_may_have_any_key(endpoint, path):
    body = {"times": ["2026-06-01T02:00", "2026-06-01T01:00Z"], "values": [1, -2.5]}
    expected = SeriesPush("a/devices[0].price", [START, START + 3600], [1, -2.5])
    assert endpoint.put(f"/series/{path}", body, []) == (expected, 200, {"warnings": []})
    assert endpoint.put("/series/other", body, RequestRejected("key", "is unknown"))[1] == 404


def test_one_unusable_value_does_not_cost_the_others(endpoint):
    endpoint.mailbox.view = replace(VIEW, gauges={"power": "", "roof/output": ""})
    for given, value in [(" 7.2", 7.2), ("-1e3", -1000), ("on", 1), ("OFF", 0), (None, None), ("Unknown", None)]:
        answer = endpoint.put("/measurement", {"power": given}, [], method="POST")
        assert answer == (Measurement({"power": value}), 200, {"warnings": []})
    for given in ("7,2", "nan", "1e999", "1_0", "", [1], {"value": 1}, float("inf")):
        request, code, body = endpoint.put(
            "/measurement", {"power": given, "energy": 2, "roof": "unavailable"}, ["late"]
        )
        assert (request, code) == (Measurement({"power": None, "energy": 2, "roof/output": None}), 200)
        assert [warning.split()[0] for warning in body["warnings"]] == ["power", "late"]


def test_a_measurement_in_the_hour_that_comes_twice_is_the_nearest_to_now(endpoint):
    for offset in ("+02:00", "+01:00"):
        measured = datetime.fromisoformat(f"2026-10-25T02:30{offset}").timestamp()
        endpoint.mailbox.clock.seconds = measured + 2 - START
        assert endpoint.put("/measurement", {"power": 1, "time": "2026-10-25T02:30"}, [])[0].time == measured


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4, 5), (5, 4, 3, 2, 1, 0), (2, 5, 1, 0, 4, 3, 5)])
def test_a_series_may_come_in_any_order_and_pass_through_the_hour_that_comes_twice(endpoint, order):
    times = [f"2026-10-25T{time}" for time in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
    values = [0, "1", 2, None, "4.5", "unavailable"]
    body = {"times": [times[index] for index in order], "values": [values[index] for index in order]}
    push = endpoint.put("/series/price", body, [])[0]
    assert (np.diff(push.times).tolist(), push.values) == ([1800] * 5, [0, 1, 2, None, 4.5, None])


def test_a_pushed_series_is_read_back_and_dropped(serve):
    pushed = {"price": PushedSeries([START, START + 3600, START + 7200], [0.1, None])}
    endpoint = serve(replace(VIEW, series_keys=["price", "forecast"], pushed=pushed))
    *times, until = (f"2026-06-01T0{hour}:00:00+02:00" for hour in (2, 3, 4))
    assert endpoint.ask("/series/price") == (200, {"times": times, "values": [0.1, None], "until": until})
    assert endpoint.ask("/series/forecast") == (200, {"times": [], "values": [], "until": None})
    assert endpoint.refusal("/series/other") == (404, "key")
    assert endpoint.put("/series/price", None, [], method="DELETE")[:2] == (SeriesDrop("price"), 200)
    assert endpoint.put("/series/other", None, RequestRejected("key", "is unknown"), method="DELETE")[1] == 404


BAD_MEASUREMENTS = [
    *((body, 400, "body") for body in (b"", b"power=1", b'{"\xff": 1}', b"[" * 100_000)),
    *((body, 422, "body") for body in (b"[1]", {}, {"time": NOON})),
    *(({"power": value}, 422, "power") for value in ("one", [1], {}, float("nan"), 10**400)),
    *(({"power": 1, "time": time}, 422, "time") for time in (5, "noon", "0001-01-01T00:00", "\ud800")),
    ({"a/b": 1, "a": {"b": 2}}, 422, "a/b"),
    ({"\ud800": []}, 422, "\ud800"),
    ({"k" * 1000: 1}, 422, "k" * 40 + "..."),
]
BAD_SERIES = [
    *(({"times": times}, "times") for times in (None, [], NOON)),
    *(({"times": [NOON, time]}, "times[1]") for time in (NOON, None, 7, "9999-12-31T23:59")),
    *(({"values": [1, value]}, "values[1]") for value in (True, "on", "2e15", 2e15, float("nan"))),
    *(({"values": values}, "values") for values in ([1], [None, "unknown"])),
    ({"unit": "kW"}, "unit"),
]


def test_a_bad_body_is_refused_by_its_field(endpoint):
    for body, status, field in BAD_MEASUREMENTS:
        assert endpoint.refusal("/measurement", body) == (status, field), body
    for change, field in BAD_SERIES:
        assert endpoint.refusal("/series/price", {"times": [NOON, ONE], "values": [1, 2]} | change) == (422, field), (
            change
        )
    assert endpoint.refusal("/measurement", b"x", {"Content-Encoding": "gzip"}) == (415, "Content-Encoding")
    assert endpoint.mailbox.take() == []


def test_a_body_may_be_as_large_as_the_limit_and_no_larger(endpoint):
    body = b'{"power": 1}'.ljust(limits.MAX_BODY_BYTES)
    assert endpoint.put("/measurement", body, [])[1] == 200
    assert endpoint.refusal("/measurement", body + b" ") == (413, "body")
    assert endpoint.refusal("/measurement", iter([body, b" "])) == (413, "body")


def test_a_client_that_expects_100_continue_gets_it(endpoint):
    with endpoint.connect(b"PUT /measurement HTTP/1.1\r\nHost: localhost\r\n") as connection:
        connection.sendall(b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n")
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"


def test_slow_and_broken_clients_are_dropped_in_silence(endpoint, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_SECONDS", 0.3)
    put = b"PUT /measurement HTTP/1.1\r\nHost: localhost\r\n"
    endpoint.connect(put + b"Content-Length: 9\r\n\r\n{").close()
    sent = [b"", put, put + b"Content-Length: 9\r\n\r\n{", b"\x16\x03\x01 no\r\n\r\n"]
    sent.append(put + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n")
    answers = [rest_of(connection) for connection in [endpoint.connect(data) for data in sent]]
    assert [answer[9:12] for answer in answers] == [b"", b"", b"408", b"400", b"400"]


def test_idle_clients_make_room_for_a_new_one(endpoint, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_SECONDS", 1000)
    with ExitStack() as stack:
        idle = [stack.enter_context(endpoint.connect()) for _ in range(limits.MAX_CONNECTIONS + 10)]
        assert endpoint.ask("/setpoint")[0] == 200
        assert [rest_of(connection) for connection in idle[:11]] == [b""] * 11


def test_a_busy_party_asks_for_another_try(endpoint, monkeypatch):
    monkeypatch.setattr(limits, "PARTY_SECONDS", 0.05)
    assert endpoint.refusal("/measurement", {"power": 1}) == (503, "party")
    assert endpoint.mailbox.take() == []
    for _ in range(MAX_WAITING):
        endpoint.mailbox.submit(Measurement({}))
    assert endpoint.refusal("/measurement", {"power": 1}) == (503, "party")
    assert len(endpoint.mailbox.take()) == MAX_WAITING


def test_endless_work_is_held_to_its_share(monkeypatch):
    worked, slept = [], []
    clock = SimpleNamespace(
        thread_time=lambda: sum(worked), monotonic=lambda: 100 + sum(worked) + sum(slept), sleep=slept.append
    )
    monkeypatch.setattr(limits, "time", clock)
    with limits.PacedSelector() as selector:
        for done in range(1000):
            worked.append(0.01)
            selector.select(0)
            assert done > 3 or not slept
    assert sum(worked) / (sum(worked) + sum(slept)) == pytest.approx(limits.CPU_SHARE, rel=0.01)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Host", "localhost.example:80"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ],
)
def test_another_site_can_neither_read_nor_write(endpoint, header, value):
    writes = [("/measurement", {"power": 1}, "PUT"), ("/override", {"power": 1}, "POST"), ("/override", None, "DELETE")]
    for path, body, method in [("/plan", None, "GET"), *writes, ("/", None, "OPTIONS")]:
        assert endpoint.refusal(path, body, {header: value}, method) == (403, header)
        assert not [name for name in endpoint.headers if name.lower().startswith("access-control")]


def test_an_old_browser_cannot_post_a_form_but_a_script_can_post_text(endpoint):
    text = {"Content-Type": "text/plain"}
    browser = text | {"User-Agent": "Mozilla/5.0 Firefox/60.0"}
    assert endpoint.refusal("/measurement", {"power": 1}, browser, "POST") == (403, "Content-Type")
    assert endpoint.put("/measurement", {"power": 1}, [], text, "POST")[1] == 200


def test_its_own_page_and_links_to_it_are_let_in(endpoint):
    own = {"Host": "localhost:9", "Origin": "http://localhost:9", "Sec-Fetch-Site": "same-origin"}
    assert endpoint.ask("/plan", headers=own)[0] == 200
    assert endpoint.ask("/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"})[0] == 200
    assert "frame-ancestors 'none'" in endpoint.headers["Content-Security-Policy"]


def test_a_token_guards_all_that_a_party_knows(serve):
    endpoint = serve(token=TOKEN)
    for given in ("", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN}x", "Bearer \xff"):
        headers = {"Authorization": given}
        for path in ("/setpoint", "/plan", "/view", "/openapi.json", "/series/price"):
            assert endpoint.refusal(path, headers=headers) == (401, "Authorization")
        for path in ("/measurement", "/series/price"):
            assert endpoint.refusal(path, {"power": 1}, headers) == (401, "Authorization")
        for method in ("PUT", "POST", "DELETE"):
            assert endpoint.refusal("/override", None, headers, method) == (401, "Authorization")
        assert endpoint.ask("/health", headers=headers) == (200, {"status": "ok"})
    assert b"battery" not in endpoint.ask("/")[1]
    assert endpoint.ask("/health", headers=BEARER)[1]["warnings"] == ["careful"]
    assert endpoint.put("/measurement", {"power": 1}, [], BEARER)[1] == 200


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"http": "0.0.0.0:0"}, "token_file: is required, since 0.0.0.0:0 is beyond loopback"),
        ({"http": "8700"}, "http: '8700' is not an address"),
        ({"http": "127.0.0.1:70000"}, "http: '127.0.0.1:70000' is not an address"),
        ({"token": "short"}, "token_file: .* fewer than 16 characters"),
        ({"token": f"{TOKEN}\n{TOKEN}"}, "token_file: .* must hold one word"),
    ],
)
def test_bad_settings_are_refused_at_the_start(serve, keys, message):
    with pytest.raises(CaseError, match=f"^site.toml: {message}"):
        serve(**keys)


@pytest.mark.parametrize(("name", "cause"), [("absent", "cannot be read: No such file"), (".", "is not a file")])
def test_an_unreadable_token_is_refused(tmp_path, name, cause):
    with pytest.raises(CaseError, match=f"^token_file: .* {cause}"), ExitStack() as stack:
        stack.enter_context(serving(Mailbox(HandClock(), VIEW), None, tmp_path / name, place="", preferred_port=0))


def test_a_port_in_use_is_an_error_only_if_it_was_asked_for(serve, endpoint):
    assert serve(port=endpoint.port).port != endpoint.port
    with pytest.raises(CaseError, match=r"http: cannot listen on .*: Address already in use"):
        serve(http=f"127.0.0.1:{endpoint.port}")


def test_ipv6_goes_in_brackets(serve):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    endpoint = serve(http="[::1]:0")
    assert (endpoint.url, endpoint.ask("/plan")[0]) == (f"http://[::1]:{endpoint.port}", 200)


PARTY = """
from microdispatch.live.clock import Clock
from microdispatch.live.mailbox import Mailbox, PartyView
from microdispatch.live.connectors.http.server import serving
with serving(Mailbox(Clock(), PartyView(name="a", kind="load")), None, None, place="", preferred_port=0) as url:
    print(url, flush=True)
    input()
"""


def test_the_port_of_a_killed_party_can_be_taken_at_once(serve):
    with subprocess.Popen([sys.executable, "-Pc", PARTY], stdin=-1, stdout=-1, text=True) as party:
        killed = Endpoint(None, party.stdout.readline().strip())
        with killed.connect(b"HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n") as connection:
            assert connection.recv(10_000).startswith(b"HTTP/1.1 200")
            party.kill()
            party.wait()
    assert serve(port=killed.port).url == killed.url
