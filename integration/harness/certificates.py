"""A private authority, and a certificate from it, as files."""

import ssl

import trustme


class Certificates:
    def __init__(self, folder, name="127.0.0.1"):
        self.ca, self.cert, self.key = (folder / f"{part}.pem" for part in ("ca", "cert", "key"))
        self.serve_options = ("--tls-cert", self.cert, "--tls-key", self.key)
        folder.mkdir(exist_ok=True)
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca)
        issued = authority.create_child_ca().issue_cert(name)  # so that the chain must be sent too
        self.cert.write_bytes(b"".join(each.bytes() for each in issued.cert_chain_pems))
        issued.private_key_pem.write_to_path(self.key)

    def context(self):
        return ssl.create_default_context(cafile=self.ca)
