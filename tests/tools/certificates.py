"""A throw-away certificate authority for a test's broker and one client."""

import datetime
import ipaddress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def write_certificates(folder: Path, host: str) -> None:
    """Writes NAME.crt, NAME.key, and both as NAME.pem, for `ca`, `broker` and `service`."""
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "broker", "service")}
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    for name, key in keys.items():
        certificate = (
            x509.CertificateBuilder()
            .subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
            .issuer_name(x509.Name.from_rfc4514_string("CN=ca"))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - day)
            .not_valid_after(now + day)
            .add_extension(x509.BasicConstraints(name == "ca", None), critical=True)
            .add_extension(address, critical=False)
            .sign(keys["ca"], hashes.SHA256())
            .public_bytes(serialization.Encoding.PEM)
        )
        private = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        for suffix, content in (
            ("crt", certificate),
            ("key", private),
            ("pem", private + certificate),
        ):
            (folder / f"{name}.{suffix}").write_bytes(content)
