//! RFC 3161 time stamps: the request, and the check of an answer.
//!
//! The answer is walked here with `der`, as the crates that have its types refuse the fractions of a
//! second which authorities write. Certificates and signatures are left to `webpki`.

use std::ops::RangeInclusive;
use std::time::Duration;

use der::asn1::{AnyRef, GeneralizedTime, ObjectIdentifier, UtcTime};
use der::{Decode, Encode, Reader, SliceReader, Tagged};
use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::tz::TimeZone;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, TrustAnchor, UnixTime};
use sealtrail_schemas::Malformed;
use sealtrail_schemas::hash::Hash;
use sha2::{Digest, Sha256, Sha384, Sha512};
use webpki::{EndEntityCert, KeyUsage};

use crate::algorithms;

const fn oid(text: &str) -> ObjectIdentifier {
    ObjectIdentifier::new_unwrap(text)
}

const SHA256: ObjectIdentifier = oid("2.16.840.1.101.3.4.2.1");
const SHA384: ObjectIdentifier = oid("2.16.840.1.101.3.4.2.2");
const SHA512: ObjectIdentifier = oid("2.16.840.1.101.3.4.2.3");
const SIGNED_DATA: ObjectIdentifier = oid("1.2.840.113549.1.7.2");
const TST_INFO: ObjectIdentifier = oid("1.2.840.113549.1.9.16.1.4");
const CONTENT_TYPE: ObjectIdentifier = oid("1.2.840.113549.1.9.3");
const MESSAGE_DIGEST: ObjectIdentifier = oid("1.2.840.113549.1.9.4");
/// 1.3.6.1.5.5.7.3.8
const TIME_STAMPING: &[u8] = &[0x2B, 6, 1, 5, 5, 7, 3, 8];
const MOST_CERTIFICATES: usize = 16;

/// A `TimeStampReq` for this SHA-256, which asks for the certificates. It has no nonce: an earlier
/// answer for the same hash would be as good.
pub fn request(hash: Hash) -> Vec<u8> {
    let sequence = |content: &[u8]| [&[0x30, content.len() as u8], content].concat();
    let algorithm = sequence(&[&[0x06, 9], SHA256.as_bytes(), &[0x05, 0]].concat());
    let imprint = sequence(&[&algorithm[..], &[0x04, 32], &hash.0].concat());
    let (version, wants_certificates) = ([0x02, 1, 1], [0x01, 1, 0xFF]);
    sequence(&[&version[..], &imprint, &wants_certificates].concat())
}

/// The certificates that one time authority is known by.
#[derive(Debug, Clone)]
pub struct Roots(Vec<Root>);

#[derive(Debug, Clone)]
struct Root {
    anchor: TrustAnchor<'static>,
    life: RangeInclusive<Duration>,
}

/// From when to when a certificate is good. `webpki` does not ask that of a root.
fn life(certificate: &[u8]) -> Option<RangeInclusive<Duration>> {
    let fields = members(*members(AnyRef::from_der(certificate).ok()?)?.first()?)?;
    let validity = *fields.iter().filter(|it| !is_tagged_zero(it)).nth(3)?;
    let since_1970 = |time: AnyRef<'_>| {
        let short = time.decode_as().map(|it: UtcTime| it.to_unix_duration());
        short.or_else(|_| time.decode_as().map(|it: GeneralizedTime| it.to_unix_duration())).ok()
    };
    let [from, to] = members(validity)?[..] else { return None };
    Some(since_1970(from)?..=since_1970(to)?)
}

impl Roots {
    /// Reads PEM text.
    pub fn from_pem(text: &str) -> Result<Self, Malformed> {
        let anchor = |it: CertificateDer<'_>| {
            Some(Root {
                anchor: webpki::anchor_from_trusted_cert(&it).ok()?.to_owned(),
                life: life(&it)?,
            })
        };
        let roots = CertificateDer::pem_slice_iter(text.as_bytes()).map(|it| anchor(it.ok()?));
        let roots = roots.collect::<Option<Vec<_>>>().filter(|roots| !roots.is_empty());
        roots.map(Self).ok_or(Malformed("PEM certificate"))
    }
}

/// A time stamp that holds under a certificate of its own. Whose that is has not been checked.
pub struct Stamp<'a> {
    /// The SHA-256 that it is for.
    pub imprint: Hash,
    /// Its time, in whole seconds.
    pub at: Timestamp,
    certificates: Vec<CertificateDer<'static>>,
    /// The signed attributes, as they are signed.
    signed: Vec<u8>,
    signature: &'a [u8],
}

/// The members of a sequence or set, or what an explicit tag holds.
fn members(value: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    let (mut reader, mut members) = (SliceReader::new(value.value()).ok()?, Vec::new());
    while !reader.is_finished() {
        members.push(reader.decode().ok()?);
    }
    value.tag().is_constructed().then_some(members)
}

fn only(value: AnyRef<'_>) -> Option<AnyRef<'_>> {
    <[_; 1]>::try_from(members(value)?).ok().map(|[only]| only)
}

fn is(value: AnyRef<'_>, wanted: ObjectIdentifier) -> bool {
    value.decode_as() == Ok(wanted)
}

fn is_tagged_zero(value: &AnyRef<'_>) -> bool {
    value.tag().is_context_specific() && value.tag().number().value() == 0
}

/// The content of a `ContentInfo` of this type.
fn content(info: AnyRef<'_>, kind: ObjectIdentifier) -> Option<AnyRef<'_>> {
    let [stated, wrapped] = members(info)?[..] else { return None };
    only(wrapped).filter(|_| is(stated, kind))
}

fn digest(algorithm: AnyRef<'_>, bytes: &[u8]) -> Option<Vec<u8>> {
    match members(algorithm)?.first()?.decode_as().ok()? {
        SHA256 => Some(Sha256::digest(bytes).to_vec()),
        SHA384 => Some(Sha384::digest(bytes).to_vec()),
        SHA512 => Some(Sha512::digest(bytes).to_vec()),
        _ => None,
    }
}

/// The imprint and the time in a `TSTInfo`.
fn stated(info: &[u8]) -> Option<(Hash, Timestamp)> {
    let [_, _, imprint, _, time, ..] = members(AnyRef::from_der(info).ok()?)?[..] else {
        return None;
    };
    let [algorithm, hash] = members(imprint)?[..] else { return None };
    let time = str::from_utf8(time.value()).ok()?.strip_suffix('Z')?.split('.').next()?;
    let time = strtime::parse("%Y%m%d%H%M%S", time).ok()?.to_datetime().ok()?;
    is(*members(algorithm)?.first()?, SHA256)
        .then_some((Hash(hash.value().try_into().ok()?), TimeZone::UTC.to_timestamp(time).ok()?))
}

impl<'a> Stamp<'a> {
    /// Reads a `TimeStampResp` that grants the request.
    pub fn parse(response: &'a [u8]) -> Option<Self> {
        let [status, token] = members(AnyRef::from_der(response).ok()?)?[..] else { return None };
        members(status)?.first()?.decode_as::<u8>().ok().filter(|status| *status <= 1)?;
        let data = members(content(token, SIGNED_DATA)?)?;
        let [_, _, info, ref optional @ .., signers] = data[..] else { return None };
        let info = content(info, TST_INFO)?.value();
        let [_, _, algorithm, attributes, _, signature, ..] = members(only(signers)?)?[..] else {
            return None;
        };
        let listed = members(attributes).filter(|_| is_tagged_zero(&attributes))?;
        let attribute = |kind| listed.iter().find_map(|&it| content(it, kind));
        let binds_info = is(attribute(CONTENT_TYPE)?, TST_INFO)
            && attribute(MESSAGE_DIGEST)?.value() == digest(algorithm, info)?;
        let certificates = members(*optional.iter().find(|it| is_tagged_zero(it))?)?;
        let certificates = certificates.iter().take(MOST_CERTIFICATES);
        let (imprint, at) = stated(info)?;
        let stamp = Self {
            imprint,
            at,
            certificates: certificates.filter_map(|it| Some(it.to_der().ok()?.into())).collect(),
            signed: AnyRef::new(der::Tag::Set, attributes.value()).ok()?.to_der().ok()?,
            signature: signature.value(),
        };
        (binds_info && stamp.signers().next().is_some()).then_some(stamp)
    }

    /// Those of its certificates under which its signature holds.
    fn signers(&self) -> impl Iterator<Item = EndEntityCert<'_>> {
        let has_signed = |it: &EndEntityCert<'_>| {
            let holds = |with| it.verify_signature(with, &self.signed, self.signature).is_ok();
            algorithms::accepted().into_iter().any(holds)
        };
        self.certificates.iter().filter_map(|it| it.try_into().ok()).filter(has_signed)
    }

    /// Whether this authority made it, with a certificate that was good at the time.
    pub fn is_by(&self, Roots(roots): &Roots) -> bool {
        let Ok(since) = Duration::try_from(self.at.as_duration()) else { return false };
        let living = roots.iter().filter(|root| root.life.contains(&since));
        let roots: Vec<_> = living.map(|root| root.anchor.clone()).collect();
        let (then, accepted) = (UnixTime::since_unix_epoch(since), algorithms::accepted());
        self.signers().any(|signer| {
            let check = |roots, others, usage| {
                signer.verify_for_usage(&accepted, roots, others, then, usage, None, None).map(drop)
            };
            // The signer must have the purpose, and those above it need name none. With nobody above,
            // that is the one error left to a signer which is sound in itself.
            check(&[], &[], KeyUsage::required(TIME_STAMPING)) == Err(webpki::Error::UnknownIssuer)
                && check(&roots, &self.certificates, KeyUsage::required_if_present(TIME_STAMPING))
                    .is_ok()
        })
    }
}
