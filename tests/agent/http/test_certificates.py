"""The files of --tls-cert and --tls-key."""

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from agent.errors import UserError
from agent.http.certificates import load_tls


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    issued = authority.issue_cert("fn.test")
    locked = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"secret"),
    )
    contents = {
        "cert": issued.cert_chain_pems[0].bytes(),
        "key": issued.private_key_pem.bytes(),
        "other": authority.private_key_pem.bytes(),
        "locked": locked,
        "damaged": b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
    }
    for name, data in contents.items():
        (folder / name).write_bytes(data)
    return folder


@pytest.mark.parametrize(
    ("cert", "key", "complaint"),
    [
        ("cert", None, "needs both --tls-cert and --tls-key"),
        ("missing", "key", "cannot read --tls-cert .*missing: No such file"),
        ("cert", ".", "cannot read --tls-key .*: Is a directory"),
        ("key", "cert", "holds no certificate"),
        ("cert", "cert", "holds no private key"),
        ("cert", "other", "is not the key of the first certificate"),
        ("cert", "locked", "has a passphrase"),
        ("damaged", "key", "one of them is damaged"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(files, cert, key, complaint):
    with pytest.raises(UserError, match=complaint):
        load_tls(files / cert, key and files / key)
