"""Stored secrets: making their records, and reading their values, with or without encryption."""

import base64
import os
import secrets
from pathlib import Path

from agent.errors import UserError
from agent.functions.model import MAX_SECRET_SIZE, StoredSecret, secret_id
from agent.functions.spec import SecretValue
from agent.ids import new_id
from agent.observability.log import log
from agent.storage.data_folder import write_private

_LEAST_KEY = 16
_MOST_KEY = 4096
_NONCE = 12


class SecretCodec:
    """This one stores values as they are."""

    encrypts = False

    def record(self, app: str, name: str, text: str) -> StoredSecret:
        if "\0" in text or len(text.encode()) > MAX_SECRET_SIZE:
            raise UserError(
                f"a secret becomes a variable, so it holds only text, of up to {MAX_SECRET_SIZE} bytes"
            )
        record_id = secret_id(app, name)
        value = self._encode(record_id, text)
        return StoredSecret(
            id=record_id, name=name, app=app, value=value, encrypted=self.encrypts, version=new_id()
        )

    def value(self, secret: StoredSecret) -> SecretValue:
        return SecretValue(secret.version, self._decrypt(secret) if secret.encrypted else secret.value)

    def _encode(self, record_id: str, text: str) -> str:
        return text

    def _decrypt(self, secret: StoredSecret) -> str | None:
        return None


class EncryptingCodec(SecretCodec):
    """AES-256-GCM. The record's id is authenticated too, so a value cannot be moved to another name."""

    encrypts = True

    def __init__(self, key: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        self._cipher = AESGCM(HKDF(SHA256(), length=32, salt=None, info=b"slimfn secrets").derive(key))

    def _encode(self, record_id: str, text: str) -> str:
        nonce = os.urandom(_NONCE)
        return base64.b64encode(
            nonce + self._cipher.encrypt(nonce, text.encode(), record_id.encode())
        ).decode()

    def _decrypt(self, secret: StoredSecret) -> str | None:
        from cryptography.exceptions import InvalidTag

        try:
            data = base64.b64decode(secret.value)
            return self._cipher.decrypt(data[:_NONCE], data[_NONCE:], secret.id.encode()).decode()
        except (InvalidTag, ValueError):
            return None


def codec_for(key_file: Path | None) -> SecretCodec:
    """This blocks."""
    if key_file is None:
        return SecretCodec()
    try:
        if not os.path.lexists(key_file):
            write_private(key_file, secrets.token_hex(32) + "\n")
            log.warning("made a new key in %s. Keep a copy: secrets cannot be read without it.", key_file)
        with key_file.open("rb") as file:
            key = file.read(_MOST_KEY).strip()
    except OSError as error:
        raise UserError(f"cannot use --secret-key-file {key_file}: {error.strerror}") from error
    if len(key) < _LEAST_KEY:
        advice = "Make one with `openssl rand -hex 32`."
        raise UserError(f"--secret-key-file {key_file} holds fewer than {_LEAST_KEY} bytes. {advice}")
    return EncryptingCodec(key)
