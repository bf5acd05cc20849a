"""What an LC answers, and what it refuses, when a masked run's messages are repeated, late or wrong."""

import numpy as np
import pytest
from masked_runs import watching_masks
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.controller import AgentRefused, LocalController
from microdispatch.protocol.codec import decode_for_coordinator, encode, pack
from microdispatch.protocol.masked.keyring import Keyring, make_keyrings
from microdispatch.protocol.masked.masks import ExposureRisk, Masks
from microdispatch.protocol.masked.terms import TermEncoding
from microdispatch.protocol.messages import VERSION, MaskedCommand, MaskingGroup, Turn, Welcome
from microdispatch.protocol.rows import RowLayout
from microdispatch.study import build_case

NAMES, SLOTS = list("abcd"), 4
KEYS = make_keyrings(NAMES, 0)
FORMAT = TermEncoding(RowLayout.on_the_wire(SLOTS, bytes(8 * SLOTS), 1))


@pytest.fixture(autouse=True)
def _no_mask_covers_two_values():
    with watching_masks():
        yield


class Link:
    def __init__(self, names="a", keys=KEYS, nonce=b"first", masked=True, **spec):
        unit = {"kind": "generator", "max_power": 100, "cost": {"quadratic": 0.1, "linear": 1}} | spec
        case = build_case(dict.fromkeys(names, unit), slots=SLOTS, fixed_load=[5] * SLOTS)
        self.names, self.horizon, self.number = list(names), case.grid.horizon, 0
        files = [AgentFile(file) for file in case.agent_files]
        self.controller = LocalController(files, 0, keyring_of=keys and keys.__getitem__, nonce=nonce)
        self.welcome(masked)

    def send(self, message):
        reply = self.controller.receive(encode(message), 0)
        return reply and decode_for_coordinator(reply)

    def welcome(self, masked):
        return self.send(Welcome(VERSION, self.horizon, True, None, masked))

    def ask(self, command, target=50.0, number=None, names=None, sent=0.0):
        self.number = number or self.number + 1
        targets = pack(np.full(SLOTS, target))
        plan = self.send(Turn(self.number, sent, names or self.names, False, [1.0], [1.0], targets, command=command))
        return plan and plan.plans


def census(epoch=1, members=NAMES, is_fresh=True):
    return MaskedCommand(
        "census", epoch, 0, 10.0, circle=MaskingGroup(list(members), dict.fromkeys(members, b"first"), is_fresh)
    )


def respond(number, epoch=1):
    return MaskedCommand("respond", epoch, number, 10.0)


def total(terms):
    sums = FORMAT.decode(sum(int.from_bytes(term, "little") for term in terms), len(terms))
    return sums and 10 * sums.plan


def test_the_watch_on_masks_notices_one_that_is_used_twice():
    Link().ask(census())
    with pytest.raises(AssertionError, match="two values"):
        Link().ask(census(), target=60)


def test_a_retry_gets_the_same_bytes_and_other_content_gets_nothing():
    link = Link()
    link.ask(census())
    first = link.ask(respond(1), number=7)
    assert first is not None
    assert link.ask(respond(1), number=7) == first
    assert link.ask(MaskedCommand("respond", 1, 1, 99.0), number=7) == first
    assert link.ask(respond(1), target=60, number=7) is None
    assert link.ask(respond(1), target=60, number=8) is None
    assert link.ask(respond(3)) is None
    assert link.ask(respond(2)) not in (None, first)


def test_no_epoch_is_taken_twice():
    link = Link()
    assert link.ask(census(1))
    assert link.ask(census(1), target=60) is None
    assert link.ask(census(2))
    assert link.ask(census(1), target=60, sent=5) is None
    assert link.ask(respond(1, epoch=1)) is None
    assert link.ask(respond(1, epoch=2))


def test_a_restarted_lc_has_new_masks_even_for_an_old_epoch_and_its_old_nonce():
    before, after = Link(), Link(nonce=b"second")
    assert after.ask(respond(1)) is None
    assert before.ask(census())
    assert after.ask(census())
    assert before.ask(respond(1)) != after.ask(respond(1))


def test_a_census_that_was_overtaken_does_not_end_the_epoch():
    link = Link()
    assert link.ask(census(9), sent=2)
    assert link.ask(census(5), sent=1) is None
    assert link.ask(respond(1, epoch=9))
    # A restarted coordinator may well have lower numbers.
    assert link.ask(census(3), sent=3)


def test_a_turn_that_fails_halfway_through_a_batch_is_not_answered_again():
    link = Link("ab")
    assert link.ask(census(1), names=["b"])
    assert link.ask(census(2), names=["b"])
    assert link.ask(census(1), sent=1) is None
    assert link.ask(census(1), target=60, names=["a"], sent=2) is None
    assert link.ask(census(3), sent=3)


def test_an_epoch_that_is_refused_leaves_the_masks_of_the_one_before():
    trusted, masked = {**KEYS["a"].trusted, "d": bytes(32)}, []
    for is_disturbed in (False, True):
        masks = Masks("a", KEYS["a"].secret, trusted, b"first", 3)
        masks.begin_epoch(1, census(members="abc").circle)
        if is_disturbed:
            with pytest.raises(ExposureRisk, match="not a sound one"):
                masks.begin_epoch(2, census().circle)
        masked.append(masks.hide(5, 32))
    assert masked[0] == masked[1]


def test_two_sets_that_get_one_census_do_not_differ_by_a_plan():
    links = [Link(name) for name in NAMES]
    terms = [link.ask(census(1)) for link in links]
    # Even if the coordinator says that nothing has changed.
    without = total([link.ask(census(2, "abc", is_fresh=False)) for link in links[:3]])
    plan_at_the_bare_target = (50 - 1) / 1.2
    assert total(terms[:3]) is None
    assert np.abs(total(terms) - without - plan_at_the_bare_target).max() > 1


def test_terms_for_different_sets_do_not_add_up():
    terms = [Link(name).ask(census(members="abc" if name == "a" else "abcd")) for name in "abc"]
    assert total(terms) is None


def test_a_member_whose_key_it_does_not_hold_is_refused():
    with pytest.raises(AgentRefused, match="no public key of 'stranger'"):
        Link().ask(census(members=["a", "b", "stranger"]))


def test_one_who_has_a_members_name_without_its_key_cannot_cancel_the_masks():
    keys = {"c": Keyring(make_keyrings(NAMES, 1)["c"].secret, KEYS["c"].trusted)}
    terms = [link.ask(census(members="abc")) for link in (Link("a"), Link("b"), Link("c", keys))]
    assert total(terms) is None


@pytest.mark.parametrize("members", ["bcd", "abcc"])
def test_a_set_that_lacks_it_or_repeats_a_name_is_not_answered(members):
    assert Link().ask(census(members=members)) is None


@pytest.mark.parametrize(("members", "spec"), [("a", {}), ("ab", {}), ("abb", {}), ("abc", {"min_masked_set": 4})])
def test_a_set_that_is_too_small_is_refused(members, spec):
    with pytest.raises(AgentRefused, match=f"a: .* takes no fewer than {spec.get('min_masked_set', 3)}"):
        Link(**spec).ask(census(members=members))


def test_require_masking_refuses_a_clear_run():
    with pytest.raises(AgentRefused, match="require_masking"):
        Link(masked=False, require_masking=True)
    assert Link(require_masking=True).ask(census())


def test_there_is_no_way_back_to_the_clear():
    link = Link(masked=False)
    assert len(link.ask(None, number=1)) == 8 * SLOTS
    link.welcome(masked=True)
    assert link.ask(None, number=1) is None
    assert link.ask(None, number=2) is None
    with pytest.raises(AgentRefused, match="in the clear"):
        link.welcome(masked=False)


def test_an_lc_without_keys_says_that_it_needs_them():
    with pytest.raises(AgentRefused, match="needs --keys"):
        Link(keys=None)
