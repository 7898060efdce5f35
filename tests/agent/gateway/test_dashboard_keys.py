"""The dashboard's codes and keys."""

from agent.gateway.dashboard_keys import CODE_LIFETIME, KEY_LIFETIME, MOST, DashboardKeys
from agent.storage.tokens import Token

ADA, BOB = Token("ada", "a", ("admin",)), Token("bob", "b", ("read",))


def code_from(keys, owner=ADA):
    return keys.link("http://agent", owner).partition("=")[2].encode()


def test_codes_and_keys_expire():
    now = 0
    keys = DashboardKeys(lambda: now)
    early, late = code_from(keys), code_from(keys)
    now = CODE_LIFETIME - 1
    key = keys.redeem(early).encode()
    now += 1
    assert keys.redeem(late) is None
    assert keys.keys.owner(key) is ADA
    now += KEY_LIFETIME
    assert keys.keys.owner(key) is None


def test_only_each_tokens_latest_codes_are_kept():
    keys = DashboardKeys()
    adas, codes = code_from(keys), [code_from(keys, BOB) for _ in range(MOST + 1)]
    assert keys.redeem(codes[0]) is None
    assert keys.redeem(codes[1])
    assert keys.redeem(adas)
