"""Certificates and RFC 3161 stamps, sound or not."""

import hashlib
import os
import subprocess
import tempfile
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from asn1crypto import cms, core, tsp
from asn1crypto import x509 as asn1_x509
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from .index import at

PrivateKey = ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey | rsa.RSAPrivateKey
PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER
OPENSSL_SETTINGS = """[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = signer.pem
signer_key = signer.key
signer_digest = sha256
digests = sha256
default_policy = 2.999.1
ess_cert_id_alg = sha256
"""


def moment(time: str) -> datetime:
    return datetime.fromisoformat(at(time))


@dataclass(frozen=True)
class Holder:
    key: PrivateKey
    certificate: x509.Certificate


def certify(
    name: str,
    issuer: Holder | None,
    *,
    issues: bool = False,
    purpose: x509.ObjectIdentifier | None = ExtendedKeyUsageOID.TIME_STAMPING,
    valid: tuple[str, str] = ("2025-01-01T00:00:00", "9999-12-31T23:59:59"),
    key: PrivateKey | None = None,
) -> Holder:
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if issuer else subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=int.from_bytes(os.urandom(8)) + 1,
        not_valid_before=moment(valid[0]).replace(tzinfo=None),
        not_valid_after=moment(valid[1]).replace(tzinfo=None),
    ).add_extension(x509.BasicConstraints(issues, None), critical=True)
    if purpose and issuer:
        builder = builder.add_extension(x509.ExtendedKeyUsage([purpose]), critical=True)
    return Holder(key, builder.sign(issuer.key if issuer else key, hashes.SHA256()))


def stamp(
    signer: Holder,
    stamped: str,
    time: str,
    *,
    carried: list[Holder] | None = None,
    status: int = 0,
    imprint: str = "sha256",
    digest: str = "sha256",
    signed_type: str = "tst_info",
    signed_time: str | None = None,
    signed_by: Holder | None = None,
) -> bytes:
    """A TimeStampResp by ECDSA or Ed25519. `signed_time` is what it said before it was altered."""

    def info(time: str) -> tsp.TSTInfo:
        hashed = hashlib.sha256(stamped.encode()).digest()
        message = {"hash_algorithm": {"algorithm": imprint}, "hashed_message": hashed}
        members = {"version": "v1", "policy": "2.999.1", "message_imprint": message}
        return tsp.TSTInfo(members | {"serial_number": 1, "gen_time": moment(time)})

    own = asn1_x509.Certificate.load(signer.certificate.public_bytes(DER))
    values = {
        "content_type": signed_type,
        "message_digest": hashlib.new(digest, info(signed_time or time).dump()).digest(),
        "signing_certificate_v2": {"certs": [{"cert_hash": own.sha256}]},
    }
    attributes = cms.CMSAttributes([{"type": k, "values": [v]} for k, v in values.items()])
    key = (signed_by or signer).key
    if isinstance(key, ed25519.Ed25519PrivateKey):
        scheme, signature = "ed25519", key.sign(attributes.dump())
    else:
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        algorithm = ec.ECDSA(getattr(hashes, digest.upper())())
        scheme, signature = f"{digest}_ecdsa", key.sign(attributes.dump(), algorithm)
    identifier = {"issuer": own.issuer, "serial_number": own.serial_number}
    signer_info = {
        "version": "v1",
        "sid": {"issuer_and_serial_number": identifier},
        "digest_algorithm": {"algorithm": digest},
        "signed_attrs": attributes,
        "signature_algorithm": {"algorithm": scheme},
        "signature": signature,
    }
    holders = [signer] if carried is None else carried
    certificates = [asn1_x509.Certificate.load(h.certificate.public_bytes(DER)) for h in holders]
    content = {
        "version": "v3",
        "digest_algorithms": [{"algorithm": digest}],
        "encap_content_info": {
            "content_type": "tst_info",
            "content": core.ParsableOctetString(info(time).dump()),
        },
        "certificates": certificates or None,
        "signer_infos": [signer_info],
    }
    token = {"content_type": "signed_data", "content": content}
    return bytes(
        tsp.TimeStampResp({"status": {"status": status}, "time_stamp_token": token}).dump()
    )


def stamp_with_openssl(signer: Holder, stamped: str, time: str) -> bytes:
    """The same from an authority that shares no code with these vectors."""
    with tempfile.TemporaryDirectory() as folder:
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        Path(folder, "signer.key").write_bytes(signer.key.private_bytes(PEM, *plain))
        Path(folder, "signer.pem").write_bytes(signer.certificate.public_bytes(PEM))
        for name, text in {"settings": OPENSSL_SETTINGS, "serial": "01", "data": stamped}.items():
            Path(folder, name).write_text(text)
        clock = ["faketime", "-f", moment(time).strftime("%Y-%m-%d %H:%M:%S")]
        for words in (
            "-query -data data -sha256 -cert -out query",
            "-reply -config settings -queryfile query -out reply",
        ):
            call, variables = [*clock, "openssl", "ts", *words.split()], os.environ | {"TZ": "UTC"}
            subprocess.run(call, cwd=folder, env=variables, capture_output=True, check=True)
        return Path(folder, "reply").read_bytes()
