"""The dashboard's codes and keys."""

from agent.gateway.passes import CODE_LIFETIME, KEY_LIFETIME, MOST, Passes


def code_from(passes):
    return passes.link("http://agent").partition("=")[2].encode()


def test_codes_and_keys_expire():
    now = 0
    passes = Passes(lambda: now)
    early, late = code_from(passes), code_from(passes)
    now = CODE_LIFETIME - 1
    key = passes.trade(early).encode()
    now += 1
    assert passes.trade(late) is None
    assert key in passes.keys
    now += KEY_LIFETIME
    assert key not in passes.keys


def test_only_the_latest_codes_are_kept():
    passes = Passes()
    codes = [code_from(passes) for _ in range(MOST + 1)]
    assert passes.trade(codes[0]) is None
    assert passes.trade(codes[1])
