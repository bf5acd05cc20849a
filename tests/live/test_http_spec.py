"""The routes of real parties, against the OpenAPI documents that they serve."""

import threading
from contextlib import ExitStack

import pytest
from dispatching import battery, case_of, site, solar, tie
from live_site import LiveSite
from microdispatch.live.connectors.http.server import serving

schemathesis = pytest.importorskip("schemathesis", reason="needs schemathesis, from the test extra")
hypothesis = pytest.importorskip("hypothesis")

TOKEN = "a-token-of-enough-length"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
SHARED = {"/", "/health", "/measurement", "/openapi.json", "/plan", "/series/{key}", "/view"}


@pytest.fixture(scope="module")
def schemas(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    (folder / "token").write_text(TOKEN)
    agents = {"home": site({"battery": battery(balancing=True), "roof": solar([1, 2, 0])}), "tie": tie([3, 1, 2])}
    case, done, ready, sites = (
        case_of(agents, [4] * 3, start="2026-06-01T00:00"),
        threading.Event(),
        threading.Event(),
        [],
    )

    def operate():
        # A ledger belongs to the thread that opened it.
        sites.append(live := LiveSite(case, folder))
        ready.set()
        while not done.wait(0.005):
            live.run_for(0.25)
        live.stop("coordinator", *case.names)

    thread = threading.Thread(target=operate)
    thread.start()
    with ExitStack() as stack:
        stack.callback(thread.join)
        stack.callback(done.set)
        assert ready.wait(60)
        found = {}
        for name, token in {"home": folder / "token", "coordinator": None}.items():
            url = stack.enter_context(serving(sites[0].mailboxes[name], None, token, place="", preferred_port=0))
            found[name] = schemathesis.openapi.from_url(f"{url}/openapi.json", headers=BEARER)
        yield found


def test_each_document_is_valid_and_of_its_own_party(schemas):
    for name, routes, point in [
        ("home", SHARED | {"/setpoint", "/override"}, "battery/energy"),
        ("coordinator", SHARED, "fixed_load"),
    ]:
        schemas[name].validate()
        paths = schemas[name].raw_schema["paths"]
        assert set(paths) == routes
        assert (
            point in paths["/measurement"]["put"]["requestBody"]["content"]["application/json"]["schema"]["properties"]
        )


@pytest.mark.parametrize("name", ["home", "coordinator"])
def test_what_the_document_offers_is_accepted(schemas, name):
    schema = schemas[name]
    body = {"battery": {"energy": 1}} if name == "home" else {"fixed_load": 4}
    cases = [schema["/measurement"]["PUT"].Case(body=body)]
    [key] = [
        key
        for key in schema.raw_schema["paths"]["/series/{key}"]["put"]["parameters"][0]["schema"]["enum"]
        if key.endswith(("forecast", "fixed_load"))
    ]
    series = {"times": ["2026-06-01T01:00"], "values": [2]}
    cases.append(schema["/series/{key}"]["PUT"].Case(path_parameters={"key": key}, body=series))
    cases += [schema[case.path]["POST"].Case(path_parameters=case.path_parameters, body=case.body) for case in cases]
    cases += [schema["/series/{key}"][method].Case(path_parameters={"key": key}) for method in ("GET", "DELETE", "GET")]
    answers = [case.call_and_validate(headers=BEARER) for case in cases]
    assert {answer.status_code for answer in answers} == {200}
    assert (answers[-3].json()["values"], answers[-1].json()["values"]) == ([2], [])


def test_an_override_shows_in_the_setpoint_until_it_is_lifted(schemas):
    override, setpoint = schemas["home"]["/override"], schemas["home"]["/setpoint"]["GET"]
    for case, is_overridden in [
        (override["POST"].Case(body={"power": "0.5", "until": "2027-01-01T00:00"}), True),
        (override["DELETE"].Case(), False),
    ]:
        assert case.call_and_validate(headers=BEARER).status_code == 200
        answer = setpoint.Case().call_and_validate(headers=BEARER).json()
        assert (answer["status"] == "override") == is_overridden


@pytest.mark.parametrize("name", ["home", "coordinator"])
@pytest.mark.parametrize("mode", ["positive", "negative"])
def test_the_routes_keep_to_their_document(schemas, name, mode, caplog):
    schema = schemas[name]
    # A schema cannot say that times are as many as the values, or in the future, so what fits it may still be refused.
    unsayable = [schemathesis.checks.positive_data_acceptance]
    operations = [each.ok() for each in schema.get_all_operations()]
    methods = ("PUT", "GET", "DELETE") if mode == "positive" else ("PUT",)
    for operation in [each for each in operations if each.method.upper() in methods]:

        @hypothesis.seed(1)
        @hypothesis.settings(
            max_examples=15, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
        )
        @hypothesis.given(operation.as_strategy(generation_mode=schemathesis.GenerationMode(mode)))
        def check(case):
            case.call_and_validate(headers=BEARER, excluded_checks=unsayable)

        check()
    assert caplog.records == []
