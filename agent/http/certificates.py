"""Loading the files of --tls-cert and --tls-key, with errors that say what is wrong."""

import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from agent.errors import UserError
from agent.settings import MIB

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\w+/=\s]+-----END CERTIFICATE-----", re.ASCII)


@dataclass(frozen=True)
class Tls:
    """Its defaults are plain HTTP."""

    scheme: str = "http"
    context: ssl.SSLContext | None = None
    certificate: str | None = None  # our own as PEM, without its chain or a key that shares its file


def load_tls(cert: Path | None, key: Path | None) -> Tls:
    if cert is None and key is None:
        return Tls()
    if cert is None or key is None:
        raise UserError("TLS needs both --tls-cert and --tls-key. They may name the same file.")
    if not (certificate := _CERTIFICATE.search(_read(cert, "--tls-cert"))):
        raise UserError(f"--tls-cert {cert} holds no certificate. Give a PEM file with BEGIN CERTIFICATE.")
    if "PRIVATE KEY-----" not in _read(key, "--tls-key"):
        raise UserError(f"--tls-key {key} holds no private key. Give a PEM file with BEGIN PRIVATE KEY.")

    def no_passphrase() -> NoReturn:  # OpenSSL would ask at the terminal, where there may be nobody
        raise UserError(f"--tls-key {key} has a passphrase. Remove it: openssl pkey -in {key} -out plain.key")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(cert, key, no_passphrase)
    except OSError as error:
        reason = getattr(error, "reason", None)
        if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise UserError(
                f"--tls-key {key} is not the key of the first certificate in {cert}."
                " Give the matching key, and put the agent's certificate before its chain."
            ) from error
        problem = reason.lower().replace("_", " ") if reason else "one of them is damaged"
        raise UserError(
            f"cannot use --tls-cert {cert} with --tls-key {key}: {problem}. Renew them."
        ) from error
    return Tls("https", context, certificate[0])


def pinned_to(certificate: str) -> ssl.SSLContext:
    """Just this one, under any name: the local agent is reached on loopback, whatever it is called."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata=certificate)
    return context


def _read(path: Path, option: str) -> str:
    try:
        with path.open(encoding="latin-1") as file:
            return file.read(MIB)
    except OSError as error:
        raise UserError(
            f"cannot read {option} {path}: {error.strerror}. Check the path and its mode."
        ) from error
