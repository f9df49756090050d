"""Every share reaches everyone once, whoever comes and goes."""

from made_maps import map_of, site
from made_shares import share_of

from roslam_eqf_ros.faults import FaultLog
from roslam_eqf_ros.fleet import TICK, Ledger
from roslam_eqf_ros.fleet.ledger import MAX_SHARES
from roslam_eqf_ros.fleet.payload import encode

MARKS = map_of(site(40), 1, modes=24)


def vehicles(*keys):
    ledgers = [Ledger(key, FaultLog()) for key in keys]
    for key, ledger in zip(keys, ledgers, strict=True):
        ledger.publish(share_of(key, MARKS))
    return ledgers


def talk(ledgers, seconds, hears=lambda sender, receiver: True):
    """The bytes that were sent. Each hears itself too, as over DDS."""
    total = 0
    for _ in range(round(seconds / TICK)):
        for sender, ledger in enumerate(ledgers):
            for payload in ledger.due():
                total += len(payload)
                for receiver, other in enumerate(ledgers):
                    if hears(sender, receiver):
                        other.receive(payload)
    return total


def test_shares_go_round_a_ring_of_relays_once_and_then_only_beacons_do():
    ring = vehicles(1, 2, 3, 4, 5, 6)
    talk(ring, 40, lambda sender, receiver: (sender - receiver) % 6 in (0, 1, 5))
    assert [(len(ledger.shares), ledger.changes) for ledger in ring] == [(6, 6)] * 6
    assert talk(ring, 20) / 20 / 6 < 50


def test_a_newcomer_gets_the_share_of_one_that_has_left_and_not_from_everyone():
    fleet = vehicles(*range(1, 9))
    talk(fleet, 10.5)
    newcomer = Ledger(20, FaultLog())
    sent = talk([newcomer, *fleet[1:]], 3.5)
    assert len(newcomer.shares) == 8
    assert sent < 10 * len(encode(share_of(1, MARKS)))


def test_two_halves_rejoin_and_a_late_repeat_undoes_nothing():
    fleet = vehicles(1, 2, 3, 4)
    talk(fleet, 5)
    fleet[0].publish(share_of(1, MARKS[:5])._replace(version=fleet[0].date(now=0.0)))
    talk(fleet, 30, lambda sender, receiver: sender // 2 == receiver // 2)
    assert len(fleet[3].shares[1].claims) == 40
    talk(fleet[1:], 10)
    fleet[3].receive(encode(share_of(1, MARKS)))
    assert [len(ledger.shares[1].claims) for ledger in fleet] == [5] * 4


def test_an_earlier_run_is_kept_until_a_later_one_knows_as_much():
    def after(key, marks, frame):
        ledger.receive(encode(share_of(key, marks, vehicle="v1")._replace(frame=frame)))
        return set(ledger.shares)

    ledger, frame = Ledger(0, FaultLog()), share_of(1, []).frame
    assert after(1, MARKS, frame) == {1}
    assert after(2, MARKS[:30], frame) == {1, 2}
    assert after(3, map_of(site(40), 1, sigma=1.0), frame) == {1, 2, 3}
    assert after(4, MARKS, share_of(4, []).frame) == {1, 2, 3, 4}
    assert after(5, MARKS, frame) == {5}


def test_the_ledger_and_the_traffic_are_bounded():
    ledger, = vehicles(1)
    for key in range(2, MAX_SHARES + 10):
        ledger.receive(encode(share_of(key, MARKS[:3])))
    assert len(ledger.shares) == MAX_SHARES and 1 in ledger.shares and 2 not in ledger.shares
    for tick in range(120):
        ledger.publish(share_of(1, MARKS, date=100 + tick))
        ledger.due()
    assert 3_000 < ledger.sent / (120 * TICK) < 10_000
