"""An RFC 3161 time stamp: "Anchors"."""

import hashlib
from typing import Any

from asn1crypto import cms, core, tsp
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

from .certificates import DIGESTS, check_authority
from .encoding import microseconds, sha256
from .keys import Checkpoint
from .rules import Broken, require

MOST_CERTIFICATES = 10


def stamped(answer: bytes, checkpoint: Checkpoint, roots: list[x509.Certificate]) -> int:
    """When an authority under one of these roots stamped the checkpoint."""
    response = core.Sequence.load(answer, strict=True)
    require(response[0][0].native in (0, 1), "the stamp's status is 0 or 1")
    token = cms.ContentInfo.load(response[1].dump())
    require(token["content_type"].native == "signed_data", "the token is signed data")
    signed = token["content"]
    content = signed["encap_content_info"]
    require(content["content_type"].native == "tst_info", "the token holds a TSTInfo")
    encoded = bytes(content["content"])
    info = tsp.TSTInfo.load(encoded, strict=True)

    imprint = info["message_imprint"]
    stated = (imprint["hash_algorithm"]["algorithm"].native, imprint["hashed_message"].native)
    expected = ("sha256", sha256(checkpoint.note.encode()))
    require(stated == expected, "the imprint is the checkpoint's SHA-256")

    require(len(signed["signer_infos"]) == 1, "the token has one signer")
    signer = signed["signer_infos"][0]
    digest = signer["digest_algorithm"]["algorithm"].native
    require(digest in DIGESTS, "the digest is of the SHA-2 family")
    require(attribute(signer, "content_type") == ["tst_info"], "the signed type is TSTInfo")
    expected_digest = [hashlib.new(digest, encoded).digest()]
    require(
        attribute(signer, "message_digest") == expected_digest, "the TSTInfo's digest is signed"
    )

    carried = [each.chosen for each in signed["certificates"] or [] if each.name == "certificate"]
    require(len(carried) <= MOST_CERTIFICATES, "the token has few certificates")
    certificates = [x509.load_der_x509_certificate(each.dump()) for each in carried]
    named = [index for index, each in enumerate(carried) if names(signer["sid"], each)]
    require(named, "the token has the signer's certificate")
    check_signature(signer, certificates[named[0]], DIGESTS[digest])
    time = info["gen_time"].native.replace(microsecond=0)
    check_authority(certificates[named[0]], certificates, roots, time)
    return microseconds(time)


def attribute(signer: Any, name: str) -> list[object]:
    found = [each for each in signer["signed_attrs"] or [] if each["type"].native == name]
    return [value for each in found for value in each["values"].native]


def names(identifier: Any, certificate: Any) -> bool:
    if identifier.name == "subject_key_identifier":
        return bool(identifier.native == certificate.key_identifier)
    stated = (identifier.chosen["issuer"], identifier.chosen["serial_number"].native)
    return stated == (certificate.issuer, certificate.serial_number)


def check_signature(
    signer: Any, certificate: x509.Certificate, digest: hashes.HashAlgorithm
) -> None:
    # The attributes are signed with the tag of a SET in place of their own.
    message = b"\x31" + signer["signed_attrs"].dump()[1:]
    key, signature = certificate.public_key(), signer["signature"].native
    scheme = signer["signature_algorithm"].signature_algo
    try:
        if scheme == "ecdsa" and isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(signature, message, ec.ECDSA(digest))
        elif scheme == "rsassa_pkcs1v15" and isinstance(key, rsa.RSAPublicKey):
            key.verify(signature, message, padding.PKCS1v15(), digest)
        elif scheme == "rsassa_pss" and isinstance(key, rsa.RSAPublicKey):
            pss = padding.PSS(padding.MGF1(digest), padding.PSS.AUTO)
            key.verify(signature, message, pss, digest)
        elif scheme == "ed25519" and isinstance(key, ed25519.Ed25519PublicKey):
            key.verify(signature, message)
        else:
            raise Broken("the stamp is signed with RSA, ECDSA or Ed25519")
    except InvalidSignature:
        raise Broken("the certificate's key signed the stamp") from None
