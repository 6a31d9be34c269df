"""Whether a time authority's certificate leads to a root, at a given time."""

from datetime import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509 import Certificate
from cryptography.x509.oid import ExtendedKeyUsageOID

from .rules import Broken, require

DIGESTS = {"sha256": hashes.SHA256(), "sha384": hashes.SHA384(), "sha512": hashes.SHA512()}
UNDERSTOOD = (
    x509.BasicConstraints,
    x509.ExtendedKeyUsage,
    x509.KeyUsage,
    x509.SubjectAlternativeName,
    x509.CertificatePolicies,
)


def check_authority(
    signer: Certificate, others: list[Certificate], roots: list[Certificate], time: datetime
) -> None:
    require(any(stamping(signer)), "the certificate has the purpose timeStamping")
    check_path([signer], others, roots, time)


def stamping(certificate: Certificate) -> list[bool]:
    """Whether its purposes include timeStamping, or nothing if it names none."""
    named = [e.value for e in certificate.extensions if isinstance(e.value, x509.ExtendedKeyUsage)]
    return [ExtendedKeyUsageOID.TIME_STAMPING in each for each in named]


def has_strong_key(certificate: Certificate) -> bool:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey):
        return key.key_size >= 2048
    if isinstance(key, ec.EllipticCurvePublicKey):
        return isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1)
    return isinstance(key, ed25519.Ed25519PublicKey)


def check_path(
    path: list[Certificate], others: list[Certificate], roots: list[Certificate], time: datetime
) -> None:
    """Judges the last certificate of the path, and goes on with one that has issued it."""
    last = path[-1]
    valid = last.not_valid_before_utc <= time <= last.not_valid_after_utc
    require(valid, "each certificate is valid at the stamp's time")
    require(has_strong_key(last), "each key is of an accepted kind and size")
    if last in roots:
        return
    require(all(stamping(last)), "an issuer that names purposes has timeStamping")
    digest = last.signature_hash_algorithm
    require(not digest or digest.name in DIGESTS, "each certificate has an accepted digest")
    known = all(isinstance(each.value, UNDERSTOOD) for each in last.extensions if each.critical)
    require(known, "each critical extension is understood")
    failure = Broken("the certificate leads to a root of the policy")
    for issuer in roots + others:
        if issuer not in path and has_issued(issuer, last):
            try:
                require(may_issue(issuer, len(path) - 1), "each issuer may issue certificates")
                return check_path([*path, issuer], others, roots, time)
            except Broken as error:
                # Leaving it out from here on keeps the search short in a token full of loops.
                failure, others = error, [each for each in others if each != issuer]
    raise failure


def has_issued(issuer: Certificate, certificate: Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def may_issue(issuer: Certificate, issuers_below: int) -> bool:
    values = [each.value for each in issuer.extensions]
    return all(each.key_cert_sign for each in values if isinstance(each, x509.KeyUsage)) and any(
        each.ca and (each.path_length is None or issuers_below <= each.path_length)
        for each in values
        if isinstance(each, x509.BasicConstraints)
    )
