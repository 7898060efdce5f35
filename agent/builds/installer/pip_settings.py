"""The settings that the user has given pip, and the same for uv, which reads none of them."""

from __future__ import annotations

import configparser
import os
import sys
from contextlib import suppress

LISTS = ("extra-index-url", "find-links", "trusted-host", "constraint", "no-binary", "only-binary")
# Of the options that a requirements file may have. With any other, only pip does what was asked.
KNOWN_TO_UV = (*LISTS, "index-url", "no-index", "pre", "require-hashes")

_VARIABLES = {
    "index-url": ("UV_INDEX_URL",),
    "extra-index-url": ("UV_EXTRA_INDEX_URL",),
    "cert": ("SSL_CERT_FILE",),
    "client-cert": ("SSL_CLIENT_CERT",),
    "proxy": ("HTTP_PROXY", "HTTPS_PROXY"),
}
_FLAGS = {"no-index": "--no-index", "pre": "--prerelease=allow", "require-hashes": "--require-hashes"}


def read_settings() -> dict[str, str]:
    """From pip's files and variables, in its order. A list's items have spaces between them."""
    parser = configparser.RawConfigParser(strict=False)
    for file in _files():
        with suppress(configparser.Error, UnicodeError):
            parser.read(file)
    pairs = [
        pair
        for section in ("global", "install")
        if parser.has_section(section)
        for pair in parser.items(section)
    ]
    pairs += [(name[4:], value) for name, value in os.environ.items() if name.startswith("PIP_")]
    return {
        name.lower().replace("_", "-").lstrip("-"): " ".join(value.split()) for name, value in pairs if value
    }


def with_options(settings: dict[str, str], options: list[tuple[str, str]]) -> dict[str, str]:
    """As pip lets a requirements file's options change its settings."""
    merged = dict(settings)
    for name, value in options:
        if name == "index-url":
            merged.pop("extra-index-url", None)
        merged[name] = f"{merged.get(name, '')} {value}".strip() if name in LISTS else value or "yes"
    return merged


def is_on(settings: dict[str, str], name: str) -> bool:
    return settings.get(name, "").lower() in ("1", "y", "yes", "t", "true", "on")


def for_uv(settings: dict[str, str]) -> tuple[list[str], dict[str, str]]:
    """Its arguments, and its variables, which keep an index's password out of the list of processes."""
    arguments = [flag for name, flag in _FLAGS.items() if is_on(settings, name)]
    for name in "find-links", "trusted-host", "constraint", "no-binary", "only-binary":
        for value in settings.get(name, "").split():
            if name != "find-links" or "://" in value or os.path.exists(value):  # pip passes over the rest
                arguments += [
                    f"--{name}={item}" for item in (value.split(",") if "binary" in name else [value])
                ]
    if settings.get("keyring-provider") == "subprocess":
        arguments.append("--keyring-provider=subprocess")
    if bundle := os.environ.get("REQUESTS_CA_BUNDLE"):
        settings = {"cert": bundle, **settings}
    variables = {
        name: settings[key] for key, names in _VARIABLES.items() if key in settings for name in names
    }
    # pip takes the best version of all indexes, and trusts the system's certificates.
    usual = {"UV_INDEX_STRATEGY": "unsafe-best-match", "UV_SYSTEM_CERTS": "true"}
    if (timeout := settings.get("timeout", settings.get("default-timeout", ""))).isdecimal():
        usual["UV_HTTP_TIMEOUT"] = timeout
    return arguments, {**usual, **os.environ, **variables}


def _files() -> list[str]:
    home, own = os.path.expanduser("~"), os.environ.get("PIP_CONFIG_FILE", "")
    if own == os.devnull:
        return []
    shared = [*(os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":"), "/Library/Application Support"]
    folders = [*(f"{folder}/pip" for folder in shared), "/etc"]
    if not os.path.exists(own):
        users = os.environ.get("XDG_CONFIG_HOME") or f"{home}/.config"
        folders += [f"{home}/.pip", f"{users}/pip", f"{home}/Library/Application Support/pip"]
    return [*(f"{folder}/pip.conf" for folder in (*folders, sys.prefix)), own]
