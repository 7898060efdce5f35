"""The dashboard's codes and keys."""

from agent.gateway.dashboard_keys import CODE_LIFETIME, KEY_LIFETIME, MOST, Passes
from agent.storage.tokens import Token

ADA, BOB = Token("ada", "a", ("admin",)), Token("bob", "b", ("read",))


def code_from(passes, owner=ADA):
    return passes.link("http://agent", owner).partition("=")[2].encode()


def test_codes_and_keys_expire():
    now = 0
    passes = Passes(lambda: now)
    early, late = code_from(passes), code_from(passes)
    now = CODE_LIFETIME - 1
    key = passes.trade(early).encode()
    now += 1
    assert passes.trade(late) is None
    assert passes.keys.owner(key) is ADA
    now += KEY_LIFETIME
    assert passes.keys.owner(key) is None


def test_only_each_tokens_latest_codes_are_kept():
    passes = Passes()
    adas, codes = code_from(passes), [code_from(passes, BOB) for _ in range(MOST + 1)]
    assert passes.trade(codes[0]) is None
    assert passes.trade(codes[1])
    assert passes.trade(adas)
