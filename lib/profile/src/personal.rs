//! Recognises text that looks like personal data or a credential. It goes by looks alone, and
//! tests no check digit, as a mistyped number is personal too.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

/// What a text looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "`Sign::words` says what each is")]
pub enum Sign {
    Email,
    NationalNumber,
    IpAddress,
    Token,
}

impl Sign {
    /// Its name in a sentence.
    pub fn words(self) -> &'static str {
        match self {
            Self::Email => "an e-mail address",
            Self::NationalNumber => "a national number",
            Self::IpAddress => "an IP address",
            Self::Token => "a token",
        }
    }
}

/// What some part of a text looks like, if it is any of these.
pub fn sign(text: &str) -> Option<Sign> {
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    if has_email(text) {
        Some(Sign::Email)
    } else if has_token(text) {
        Some(Sign::Token)
    } else if digits > 0 && has_address(text) {
        Some(Sign::IpAddress)
    } else {
        (is_lettered_number(text) || digits >= 9 && !national_numbers(text).is_empty())
            .then_some(Sign::NationalNumber)
    }
}

/// Whether a whole text is like the numbers of Britain, Spain, Finland or Italy, which have capitals.
pub fn is_lettered_number(text: &str) -> bool {
    let count = |class: fn(&u8) -> bool| text.bytes().filter(class).count();
    let is_hash = || text.len() == 16 && count(u8::is_ascii_hexdigit) == 16;
    (9..=16).contains(&text.len())
        && count(u8::is_ascii_digit) >= 6
        && count(|it| it.is_ascii_digit() || it.is_ascii_uppercase()) == text.len()
        && !is_hash()
}

fn has_email(text: &str) -> bool {
    let is_at = |(at, mark): (usize, &str)| {
        let mut domain =
            text[at + mark.len()..].split(|it: char| !it.is_alphanumeric() && !".-".contains(it));
        text[..at].ends_with(char::is_alphanumeric)
            && domain
                .next()
                .and_then(|it| it.trim_end_matches('.').rsplit_once('.'))
                .is_some_and(|(_, top)| top.starts_with(char::is_alphabetic))
    };
    text.match_indices('@').chain(text.match_indices("%40")).any(is_at)
}

fn has_token(text: &str) -> bool {
    /// How well-known credentials start, and the least that follows.
    const STARTS: [(&str, usize); 8] = [
        ("eyJ", 20),
        ("AKIA", 16),
        ("ASIA", 16),
        ("ghp_", 20),
        ("github_pat_", 20),
        ("glpat-", 20),
        ("sk_live_", 16),
        ("xoxb-", 16),
    ];
    let is_token = |word: &str| {
        STARTS
            .iter()
            .any(|(start, rest)| word.starts_with(start) && word.len() >= start.len() + rest)
    };
    text.contains("Bearer ")
        || text.split(|it: char| !it.is_ascii_alphanumeric() && !"._-".contains(it)).any(is_token)
}

fn has_address(text: &str) -> bool {
    let is_v4 = |run: &str| run.len() > 6 && run.trim_matches('.').parse::<Ipv4Addr>().is_ok();
    let is_v6 = |word: &str| word.len() > 4 && word.parse::<Ipv6Addr>().is_ok();
    text.split(|it: char| !it.is_ascii_digit() && it != '.').any(is_v4)
        || text.split(|it: char| !it.is_ascii_alphanumeric() && it != ':').any(is_v6)
}

/// Whether a text is a UUID.
pub fn is_uuid(text: &[u8]) -> bool {
    <&[u8; 36]>::try_from(text).is_ok_and(|text| {
        let digits = text.iter().map(|byte| u8::from(byte.is_ascii_hexdigit())).sum::<u8>();
        digits == 32 && [8, 13, 18, 23].iter().all(|&at| text[at] == b'-')
    })
}

/// The length of what starts here and has digits of its own kind: a UUID, a hash, a date, a time of
/// day or an OID.
fn other_digits(rest: &[u8]) -> Option<usize> {
    let run = |is_part: fn(&u8) -> bool| rest.iter().take_while(|it| is_part(it)).count();
    let is_like = |pattern: &[u8]| {
        let fits = |(wanted, byte): (&u8, &u8)| {
            wanted == byte || (*wanted == b'0' && byte.is_ascii_digit())
        };
        rest.len() >= pattern.len() && pattern.iter().zip(rest).all(fits)
    };
    let word = &rest[..run(u8::is_ascii_alphanumeric)];
    let is_hex = word.len() >= 16 && word.iter().all(u8::is_ascii_hexdigit);
    if rest.get(..36).is_some_and(is_uuid) {
        Some(36)
    } else if is_hex && word.iter().any(u8::is_ascii_alphabetic) {
        Some(word.len())
    } else if is_like(b"0000-00-00") && !rest.get(10).is_some_and(u8::is_ascii_digit) {
        Some(10)
    } else if is_like(b"00:00:00") {
        Some(8 + rest[8..].iter().take_while(|it| it.is_ascii_digit() || **it == b'.').count())
    } else {
        let oid = rest.strip_prefix(b"oid:")?;
        Some(4 + oid.iter().take_while(|it| it.is_ascii_digit() || **it == b'.').count())
    }
}

/// The places of what may be national numbers: nine digits or more, in one group, or in several
/// that dots, dashes, spaces or plus signs divide and that have nine to twelve between them.
pub fn national_numbers(text: &str) -> Vec<Range<usize>> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    let (mut found, mut groups) = (Vec::new(), Vec::<Range<usize>>::new());
    while let Some(byte) = bytes.get(at) {
        let starts_word =
            at == 0 || !bytes[at - 1].is_ascii_alphanumeric() || bytes[at - 1] == b'T';
        if let Some(length) = starts_word.then(|| other_digits(&bytes[at..])).flatten() {
            at += length;
        } else if byte.is_ascii_digit() {
            let group = at..at + bytes[at..].iter().take_while(|it| it.is_ascii_digit()).count();
            let goes_on =
                |last: &Range<usize>| last.end + 1 == at && b".- +".contains(&bytes[last.end]);
            if !groups.last().is_some_and(goes_on) {
                join(&std::mem::take(&mut groups), &mut found);
            }
            at = group.end;
            groups.push(group);
        } else {
            at += 1;
        }
    }
    join(&groups, &mut found);
    found
}

/// Makes numbers of neighbouring groups of digits, trying the commonest length first.
fn join(mut groups: &[Range<usize>], found: &mut Vec<Range<usize>>) {
    while let Some(first) = groups.first() {
        let count_with = |digits: usize| {
            let parts = groups.iter().take(6).take_while(|group| group.len() > 1);
            let mut sums =
                parts.scan(0, |sum, group| Some(*sum + group.len()).inspect(|it| *sum = *it));
            Some(sums.position(|sum| sum == digits)? + 1)
        };
        let count =
            [11, 12, 10, 9].into_iter().find_map(count_with).or((first.len() > 12).then_some(1));
        found.extend(count.map(|count| first.start..groups[count - 1].end));
        groups = &groups[count.unwrap_or(1)..];
    }
}

/// A number without what divides its digits.
pub fn digits(number: &str) -> String {
    number.chars().filter(char::is_ascii_digit).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_national_number_is_found_in_each_spelling_and_setting() {
        for spelling in [
            "00010203004",
            "00.01.02-030.04",
            "00.01.02030.04",
            "000102-030-04",
            "00.01.02.030.04",
            "00 01 02 030 04",
            "000102030+04",
        ] {
            for text in
                ["N", "/people/N/mail", "ssinN", "N,N", "N N", "v2.N", "N-1", "2024-01-15 N"]
            {
                let filled = text.replace('N', spelling);
                let found: Vec<_> =
                    national_numbers(&filled).into_iter().map(|at| digits(&filled[at])).collect();
                assert_eq!(found, vec!["00010203004"; text.matches('N').count()], "{filled}");
            }
        }
    }

    #[test]
    fn each_sign_is_told_from_what_only_resembles_it() {
        for (sign_of, texts) in [
            (
                Some(Sign::Email),
                &["ada@example.org", "to ada%40example.org.", "åsa@bücher.example"][..],
            ),
            (
                Some(Sign::NationalNumber),
                &[
                    "000-00-0000",
                    "19000000-0000",
                    "000000000",
                    "4000000000001234",
                    "QQ000000C",
                    "RRRSSS00M00H000Z",
                ],
            ),
            (Some(Sign::IpAddress), &["192.0.2.1", "from 192.0.2.1:443.", "[2001:db8::1]"]),
            (
                Some(Sign::Token),
                &["Bearer x", "t=eyJhbGciOiJIUzI1NiJ9.e30.x", "AKIA0000AAAA0000AAAA"],
            ),
            (
                None,
                &[
                    "00000001-4c1d-4e2f-9a3b-123456789012",
                    "_0123456789012abcdef",
                    "2024-01-15 10:30:05.123456789",
                    "2024-01-15T10:30:05.123456789+01:00",
                    "urn:oid:2.16.840.1.113883.10.20",
                    "AWS::S3::Object",
                    "kubectl/v1.31.0",
                    "image@sha256",
                    "12345678",
                ],
            ),
        ] {
            texts.iter().for_each(|text| assert_eq!(sign(text), sign_of, "{text}"));
        }
    }
}
