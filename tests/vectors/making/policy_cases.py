"""Answers and policies. Each is tried on the first round, in the archive and in a package.

Its records claim 10:00, and `max_delay` is three hours.
"""

from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID
from verifying.encoding import to_base64

from .authority import PEM, certify, stamp, stamp_with_openssl
from .forge import Package, Signer
from .index import DATA, Bad, Subject, case, write
from .story import Story

LATE = "late"


@dataclass(frozen=True)
class Answered:
    archive: Subject
    package: Subject

    def under(self, policy: str, name: str, why: str | None = None, as_of: str = "13:01") -> None:
        """`why` is LATE, or what the second verifier finds untrue of the answers."""
        in_archive = in_package = None
        if why == LATE:
            in_archive = Bad(
                "verifying rule 12: no segment is late", "later than the policy allows"
            )
            in_package = Bad("package rule 6: no record is late", "later than the policy allows")
        elif why:
            in_archive = Bad(
                f"verifying rule 12: the policy vouches for a round, which needs that {why}",
                "nobody in the policy vouches",
            )
            in_package = Bad(
                f"package rule 6: the policy vouches for a sound anchor, which needs that {why}",
                "nobody in the policy vouches",
            )
        case(name, self.archive, in_archive, policy=policy, as_of=as_of)
        case(name, self.package, in_package, policy=policy)


def answered(story: Story, name: str, *answers: bytes) -> Answered:
    site = story.first.copy()
    for number, answer in enumerate(answers):
        ending = f"{number:08x}.tsr"
        for witness in (story.a, story.b, story.c):
            if answer.startswith(f"— {witness.name} ".encode()):
                own = f"{witness.id.hex()}.cosig"
                ending = f"{number:08x}.cosig" if site.round(0, own).exists() else own
        site.round(0, ending).write_bytes(answer)
    package = site.package(name, "--trail", "visits", "--id", "v1")
    made = Package(package)
    if not made.anchor["cosignatures"] + made.anchor["timestamps"]:
        # The binary leaves out a stamp that is unsound in itself, but a forger need not.
        [answer] = answers
        made.anchor["timestamps"] = [to_base64(answer)]
        (DATA / "packages" / package["package"]).unlink()
        made.save(name)
    assert len(made.anchor["cosignatures"] + made.anchor["timestamps"]) == len(answers), name
    return Answered(site.save(name), package)


def make(story: Story) -> None:
    stamps(story)
    cosignatures(story)
    excuses(story)


def stamps(story: Story) -> None:
    note, root = story.first.checkpoint(0), story.root
    signer = certify("Authority", root)

    def one(name: str, answer: bytes, why: str | None = None) -> Answered:
        made = answered(story, f"stamp-{name}", answer)
        made.under(story.stamped, f"stamp-{name}", why)
        return made

    def roots(name: str, *files: str) -> str:
        return story.policy(name, witnesses=[], origins=[], roots=list(files))

    good = one("ecdsa", stamp(signer, note, "10:06"))
    with_rsa = certify("RSA", root, key=rsa.generate_private_key(65537, 2048))
    one("rsa-by-openssl", stamp_with_openssl(with_rsa, note, "10:06"))
    larger = certify("P-384", root, key=ec.generate_private_key(ec.SECP384R1()))
    one("ecdsa-p384", stamp(larger, note, "10:06", digest="sha384"))
    edwards = certify("Ed25519", root, key=ed25519.Ed25519PrivateKey.generate())
    one("ed25519", stamp(edwards, note, "10:06", digest="sha512"))
    for curve, holder, digest in (
        ("p256", signer, "sha384"),
        ("p384", larger, "sha256"),
        ("p256", signer, "sha512"),
        ("p384", larger, "sha512"),
    ):
        one(f"ecdsa-{curve}-{digest}", stamp(holder, note, "10:06", digest=digest))
    accepted = "each key is of an accepted kind"
    weak = certify("RSA", root, key=rsa.generate_private_key(65537, 1024))
    one("rsa-1024", stamp_with_openssl(weak, note, "10:06"), accepted)
    largest = certify("P-521", root, key=ec.generate_private_key(ec.SECP521R1()))
    one("ecdsa-p521", stamp(largest, note, "10:06", digest="sha512"), accepted)
    one("sha1", stamp(signer, note, "10:06", digest="sha1"), "the digest is of the SHA-2")
    one("status-1", stamp(signer, note, "10:06", status=1))
    one("fraction-past-the-limit", stamp(signer, note, "13:00:00.999"))
    one("a-second-late", stamp(signer, note, "13:00:01"), LATE)

    valid = "each certificate is valid at the stamp's time"
    brief = certify("Brief", root, valid=("10:05:30", "10:07"))
    one("certificate-since-expired", stamp(brief, note, "10:06"))
    one("fraction-past-the-certificate", stamp(brief, note, "10:07:00.5"))
    one("certificate-expired", stamp(brief, note, "10:07:01"), valid)
    one("certificate-not-yet-valid", stamp(brief, note, "10:05:29"), valid)
    purpose = "the certificate has the purpose timeStamping"
    server = certify("Server", root, purpose=ExtendedKeyUsageOID.SERVER_AUTH)
    one("other-purpose", stamp(server, note, "10:06"), purpose)
    one("no-purpose", stamp(certify("Any", root, purpose=None), note, "10:06"), purpose)

    leads = "the certificate leads to a root"
    middle = certify("Middle", root, issues=True, valid=("09:00", "11:00"))
    below = certify("Below", middle)
    one("intermediate", stamp(below, note, "10:06", carried=[middle, below]))
    plain = certify("Plain", root, issues=True, purpose=None)
    under_plain = certify("Below", plain)
    unlimited = stamp(under_plain, note, "10:06", carried=[plain, under_plain])
    one("intermediate-for-any-purpose", unlimited)
    web = certify("Web", root, issues=True, purpose=ExtendedKeyUsageOID.SERVER_AUTH)
    under_web = certify("Below", web)
    misused = stamp(under_web, note, "10:06", carried=[web, under_web])
    one("intermediate-for-other-purpose", misused, "an issuer that names purposes")
    one("intermediate-missing", stamp(below, note, "10:06"), leads)
    one("intermediate-expired", stamp(below, note, "11:00:01", carried=[middle, below]), valid)
    upstart = certify("Upstart", signer)
    unfit = stamp(upstart, note, "10:06", carried=[signer, upstart])
    one("intermediate-may-not-issue", unfit, "each issuer may issue")
    namesake = certify("Root", None, issues=True)
    own = certify("Authority", namesake)
    one("brings-its-own-root", stamp(own, note, "10:06", carried=[own, namesake]), leads)
    write("policies/other-root.pem", namesake.certificate.public_bytes(PEM))
    good.under(roots("other-root", "other-root.pem"), "stamp-wrong-root", leads)
    good.under(roots("two-roots", "other-root.pem", "root.pem"), "stamp-by-one-of-two")
    for name, span, why in (
        ("since-expired", ("09:00", "11:00"), None),
        ("expired", ("09:00", "10:00"), valid),
        ("not-yet-valid", ("10:06:01", "11:00"), valid),
    ):
        old = certify("Root", None, issues=True, key=root.key, valid=span)
        write(f"policies/root-{name}.pem", old.certificate.public_bytes(PEM))
        good.under(roots(f"root-{name}", f"root-{name}.pem"), f"stamp-root-{name}", why)

    imprint = "the imprint is the checkpoint's"
    misplaced = stamp(signer, story.later.checkpoint(1), "10:06")
    one("for-other-checkpoint", misplaced, imprint)
    one("without-signature-line", stamp(signer, note.split("\n\n")[0] + "\n", "10:06"), imprint)
    one("other-imprint-algorithm", stamp(signer, note, "10:06", imprint="sha3_256"), imprint)
    one("status-2", stamp(signer, note, "10:06", status=2), "the stamp's status")
    altered = stamp(signer, note, "10:06", signed_time="15:00")
    one("time-altered", altered, "the TSTInfo's digest is signed")
    one("other-signed-type", stamp(signer, note, "10:06", signed_type="data"), "the signed type")
    forged = stamp(signer, note, "10:06", signed_by=own)
    one("signed-by-other-key", forged, "the certificate's key signed")
    one("no-certificate", stamp(signer, note, "10:06", carried=[]), "the token has the signer's")
    one("cut-off", stamp(signer, note, "10:06")[:300], "it is well-formed")

    several = (misplaced, stamp(signer, note, "14:00"), stamp(signer, note, "10:06"))
    answered(story, "stamp-earliest", *several).under(story.stamped, "stamp-earliest-counts")
    elsewhere = ["sealtrail-anchors/" + "0" * 32]
    named = story.policy("stamped-elsewhere", witnesses=[], origins=elsewhere, roots=["root.pem"])
    good.under(named, "stamp-of-other-origin", "the origin is one of the policy")

    both = story.policy("both", quorum=1, roots=["root.pem"])
    good.under(both, "both-but-no-cosignature", "a quorum of witnesses")
    for name, cosigned, stamped, why in (
        ("both", "10:06", "12:00", None),
        ("both-but-stamp-late", "10:06", "13:00:01", LATE),
        ("both-but-cosignature-late", "13:00:01", "10:06", LATE),
    ):
        answers = story.a.cosignature(note, cosigned), stamp(signer, note, stamped)
        answered(story, name, *answers).under(both, name, why)


def cosignatures(story: Story) -> None:
    note, a, b, c = story.first.checkpoint(0), story.a, story.b, story.c
    first, quorum = a.cosignature(note, "10:06"), "a quorum of witnesses"

    def second(name: str, answer: bytes, why: str | None = None) -> Answered:
        made = answered(story, f"witness-{name}", first, answer)
        made.under(story.witnessed, f"witness-{name}", why)
        return made

    two = second("at-the-limit", b.cosignature(note, "13:00"))
    second("twice", a.cosignature(note, "10:07"), quorum)
    signed = "the witness signed this checkpoint"
    second("for-other-checkpoint", b.cosignature(story.later.checkpoint(1), "10:06"), signed)
    second("time-altered", b.cosignature(note, "15:00", stated="10:06"), signed)
    namesake = Signer(name=b.name, kind=b.kind)
    second("of-the-same-name", namesake.cosignature(note, "10:06"), "the witness is one of")

    everyone = story.policy("all-witnesses")
    two.under(everyone, "quorum-is-all-by-default", quorum)
    early = (witness.cosignature(note, "10:06") for witness in (b, c))
    three = answered(story, "witness-three", a.cosignature(note, "13:00:01"), *early)
    three.under(story.witnessed, "quorum-in-time")
    three.under(everyone, "quorum-a-second-late", LATE)
    elsewhere = story.policy("elsewhere", quorum=2, origins=["sealtrail-anchors/" + "0" * 32])
    two.under(elsewhere, "other-origin", "the origin is one of the policy")
    unstamped = story.policy("also-stamped", quorum=2, roots=["root.pem"])
    two.under(unstamped, "both-but-no-stamp", "an authority has stamped")

    unusable = {
        "no-origins": (story.policy("no-origins", origins=[]), "it has origins", "give `origins`"),
        "quorum-too-large": (
            story.policy("quorum-4", quorum=4),
            "it has witnesses enough",
            "more than its witnesses",
        ),
        "quorum-0": (
            story.policy("quorum-0", quorum=0),
            "it asks for a witness",
            "calls for nobody",
        ),
        "nobody": (
            story.policy("nobody", witnesses=[]),
            "it asks for a witness",
            "calls for nobody",
        ),
        "witness-twice": (
            story.policy("twice", witnesses=[a, a]),
            "no witness is listed",
            "one witness twice",
        ),
    }
    for name, (policy, rule, words) in unusable.items():
        why = Bad(f"the policy: {rule}", words, exit=2)
        case(f"policy-{name}", two.package, why, policy=policy)


def excuses(story: Story) -> None:
    """The only answer comes at 20:00, seven hours after it was due."""
    slow = answered(story, "slow", story.a.cosignature(story.first.checkpoint(0), "20:00"))
    spans: dict[str, tuple[list[tuple[str | None, str]], str | None]] = {
        "nothing": ([], LATE),
        "from-the-start": ([(None, "17:00")], None),
        "a-second-too-short": ([(None, "16:59:59")], LATE),
        "from-when-it-is-due": ([("13:00", "17:00")], None),
        "from-after-it-is-due": ([("13:00:01", "17:00")], LATE),
        "before-it-was-recorded": ([("01:00", "09:00")], LATE),
        "twice-in-a-row": ([("16:00", "17:00"), ("12:00", "13:00")], None),
        "twice-with-a-gap": ([("16:00:01", "17:00"), ("12:00", "13:00")], LATE),
    }
    for name, (excused, why) in spans.items():
        policy = story.policy(f"excused-{name}", quorum=1, excused=excused)
        slow.under(policy, f"excused-{name}", why, as_of="20:01")
    slow.under(story.policy("a-day", quorum=1, max_delay=None), "a-day-by-default", as_of="20:01")
