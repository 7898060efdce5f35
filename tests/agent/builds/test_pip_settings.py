"""pip's settings, as uv is given them."""

import os

from agent.builds.installer.pip_settings import for_uv, read_settings, with_options


def test_variables_win_over_files_and_a_requirements_file_over_both(tmp_path, monkeypatch):
    (tmp_path / "pip.conf").write_text(
        "[global]\nindex-url = https://a\ncert = /ca.pem\ntrusted_host =\n  a\n  b\n"
        "[install]\nindex-url = https://me:p%40ss@b\nextra-index-url = https://c"
    )
    variables = {
        "PIP_CONFIG_FILE": str(tmp_path / "pip.conf"),
        "PIP_CERT": "/other.pem",
        "XDG_CONFIG_DIRS": "/none",
    }
    monkeypatch.setattr(os, "environ", variables)
    arguments, given = for_uv(settings := read_settings())
    assert (given["UV_INDEX_URL"], given["UV_EXTRA_INDEX_URL"]) == ("https://me:p%40ss@b", "https://c")
    assert (given["SSL_CERT_FILE"], arguments) == ("/other.pem", ["--trusted-host=a", "--trusted-host=b"])

    arguments, given = for_uv(with_options(settings, [("index-url", "https://d"), ("pre", "")]))
    assert (given["UV_INDEX_URL"], "UV_EXTRA_INDEX_URL" in given, arguments[0]) == (
        "https://d",
        False,
        "--prerelease=allow",
    )
