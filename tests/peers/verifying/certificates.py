"""Whether a time authority's certificate leads to a root, at a given time."""

from datetime import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.x509 import Certificate
from cryptography.x509.oid import ExtendedKeyUsageOID

from .rules import Broken, require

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
    purposes = [e.value for e in signer.extensions if isinstance(e.value, x509.ExtendedKeyUsage)]
    stamping = any(ExtendedKeyUsageOID.TIME_STAMPING in each for each in purposes)
    require(stamping, "the certificate has the purpose timeStamping")
    check_path([signer], others, roots, time)


def check_path(
    path: list[Certificate], others: list[Certificate], roots: list[Certificate], time: datetime
) -> None:
    """Judges the last certificate of the path, and goes on with one that has issued it."""
    last = path[-1]
    valid = last.not_valid_before_utc <= time <= last.not_valid_after_utc
    require(valid, "each certificate is valid at the stamp's time")
    if last in roots:
        return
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
