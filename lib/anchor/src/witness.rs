//! Speaks to a witness, by C2SP `tlog-witness`.

use std::sync::Arc;

use reqwest::Url;
use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::cosignature::WitnessKey;
use sealtrail_evidence::note::Signer;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::text::decimal;

use crate::http::{self, Reply};
use crate::{Log, Refusal};

/// Another run may move the witness on between two tries.
const TRIES: usize = 5;
/// Every witness takes a note with 16 signatures.
const MOST_EARLIER_SIGNERS: usize = 15;

pub(crate) struct Witness {
    url: Url,
    key: WitnessKey,
}

enum Word {
    Cosigned(String),
    /// It has seen this many leaves, and not as many as it was told.
    Has(u64),
}

fn forked(size: u64) -> Refusal {
    Refusal::Forked(format!(
        "it has seen a history of {size} leaves that this archive does not have"
    ))
}

impl Witness {
    pub fn new(url: &str, key: WitnessKey) -> Result<Self, &'static str> {
        Ok(Self { url: http::url(&format!("{}/add-checkpoint", url.trim_end_matches('/')))?, key })
    }

    /// Shows it a round, with any further signature lines.
    fn ask(&self, old: u64, proof: &[Hash], round: &Round, more: &str) -> Result<Word, Refusal> {
        let proof: String = proof.iter().map(|hash| format!("{hash}\n")).collect();
        let request = format!("old {old}\n{proof}\n{}{more}", round.note);
        let Reply { status, body } = http::post(&self.url, "text/plain", request.into())?;
        let (body, origin) = (String::from_utf8_lossy(&body), &round.checkpoint.origin);
        let is_ours = |line: &&str| self.key.cosigned(&round.checkpoint, line).is_some();
        let problem = match (status, decimal(body.trim_end())) {
            (200, _) => match body.lines().find(is_ours) {
                Some(line) => return Ok(Word::Cosigned(format!("{line}\n"))),
                None => "it answered with no cosignature under its key; correct `key`".into(),
            },
            (409, Some(size)) if size != old => return Ok(Word::Has(size)),
            (409 | 422, _) if old > 0 => return Err(forked(old)),
            (404, _) => format!(
                "it does not know this log; correct `url`, or have it add the origin {origin} with the key {}",
                round.signer
            ),
            (403, _) => {
                format!(
                    "it does not know the key; have it add {} to the origin {origin}",
                    round.signer
                )
            }
            _ => format!("it answered {status}"),
        };
        Err(Refusal::Unanswered(problem))
    }

    /// Its signature line for a round, unless it has already seen a later one. It may know only
    /// one of the `earlier` keys.
    pub fn cosign(
        &self,
        log: &Log<'_>,
        round: &Arc<Round>,
        earlier: &[Signer],
    ) -> Result<Option<String>, Refusal> {
        let earlier = earlier.iter().take(MOST_EARLIER_SIGNERS);
        let more: String = earlier.map(|signer| round.checkpoint.signature_line(signer)).collect();
        let mut old = round.before.size();
        for _ in 0..TRIES {
            match self.ask(old, &log.consistency(old, round)?, round, &more)? {
                Word::Cosigned(line) => return Ok(Some(line)),
                Word::Has(size) if size <= round.tree.size() => old = size,
                Word::Has(size) if log.newest()?.is_some_and(|it| it.tree.size() >= size) => {
                    return Ok(None);
                }
                Word::Has(size) => return Err(forked(size)),
            }
        }
        Err(Refusal::Unanswered("it keeps changing its mind about what it has seen".into()))
    }
}

/// Fails unless what a witness has last seen is part of these anchors. It shows the witness
/// nothing that would move it on.
pub fn hold_to_witness(
    log: &Log<'_>,
    newest: Arc<Round>,
    url: &str,
    key: &WitnessKey,
) -> Result<(), Refusal> {
    let witness = Witness::new(url, key.clone()).map_err(|it| Refusal::Unanswered(it.into()))?;
    let mut round = newest;
    for _ in 0..TRIES {
        let size = match witness.ask(round.tree.size(), &[], &round, "")? {
            Word::Cosigned(_) | Word::Has(0) => return Ok(()),
            Word::Has(size) => size,
        };
        let newest = log.newest()?.ok_or_else(|| forked(size))?;
        let then = log.first(&newest, |round| round.tree.size() >= size)?;
        round = then.filter(|round| round.tree.size() == size).ok_or_else(|| forked(size))?;
    }
    Err(Refusal::Unanswered("it keeps changing its mind about what it has seen".into()))
}
