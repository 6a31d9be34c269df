//! Asks a registry for schemas, by Confluent's API.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use reqwest::Url;
use reqwest::blocking::Client;
use serde::Deserialize;
use serde_json::Value;

use crate::Schema;

const TIMEOUT: Duration = Duration::from_secs(10);
const MOST_SCHEMAS: usize = 4096;
const MOST_REFERENCES: usize = 256;
/// Confluent's code for it. A 404 without this may come from a wrong URL.
const NO_SUCH_SCHEMA: u64 = 40403;

/// Why a message was not read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unread {
    /// The registry could not be asked. Trying again may help.
    Unreachable(String),
    /// It cannot be read with what the registry has.
    Bad(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize, Clone, PartialEq, Eq, Hash)]
struct Reference {
    subject: String,
    version: i64,
}

/// A registry, and the schemas that it has given. It has no `Debug`, as its URL may hold a password.
pub struct Registry {
    url: Url,
    client: OnceLock<Client>,
    schemas: Mutex<HashMap<u32, Result<Arc<Schema>, Unread>>>,
}

impl Registry {
    /// The one at this URL, which may have a user and password.
    pub fn new(url: &str) -> Option<Self> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        Some(Self { url, client: OnceLock::new(), schemas: Mutex::default() })
    }

    /// Appends the Avro value that was written with a schema, as JSON.
    pub fn read(&self, id: u32, value: &[u8], out: &mut String) -> Result<(), Unread> {
        self.schema(id)?.decode(value, out).ok_or_else(|| {
            Unread::Bad(
                "the message is no value of its schema, or is past the limits of an event".into(),
            )
        })
    }

    fn schema(&self, id: u32) -> Result<Arc<Schema>, Unread> {
        let mut known = self.schemas.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(schema) = known.get(&id) {
            return schema.clone();
        }
        // That it has no such schema is not kept, as it may be restored. The id is not named, as it
        // may be four bytes of anything.
        let unknown =
            || Unread::Bad("the schema registry has no schema with the message's id".into());
        let registered = self.get(&["schemas", "ids", &id.to_string()])?.ok_or_else(unknown)?;
        let schema = match registered.schema_type.as_deref() {
            None | Some("AVRO") => {
                let mut texts = Vec::new();
                self.gather(registered, &mut HashSet::new(), &mut texts)?;
                Schema::parse(&texts)
                    .map(Arc::new)
                    .ok_or(format!("schema {id} is no Avro schema that can be read"))
            }
            Some("JSON") => Err("the message has a JSON schema, and is no JSON object".into()),
            Some(_) => Err(format!("schema {id} is neither Avro nor JSON; send one of those")),
        };
        if known.len() == MOST_SCHEMAS {
            known.clear();
        }
        known.entry(id).or_insert(schema.map_err(Unread::Bad)).clone()
    }

    /// Adds the texts of the schemas that one refers to, and then its own.
    fn gather(
        &self,
        schema: Registered,
        seen: &mut HashSet<Reference>,
        texts: &mut Vec<String>,
    ) -> Result<(), Unread> {
        for reference in schema.references.unwrap_or_default() {
            if seen.len() < MOST_REFERENCES && seen.insert(reference.clone()) {
                let path =
                    ["subjects", &reference.subject, "versions", &reference.version.to_string()];
                self.get(&path)?.map_or(Ok(()), |inner| self.gather(inner, seen, texts))?;
            }
        }
        texts.push(schema.schema);
        Ok(())
    }

    fn get(&self, path: &[&str]) -> Result<Option<Registered>, Unread> {
        let mut url = self.url.clone();
        url.path_segments_mut().into_iter().for_each(|mut it| _ = it.pop_if_empty().extend(path));
        // A version that is deleted may still be referred to.
        url.set_query((path[0] == "subjects").then_some("deleted=true"));
        let silent = |error: reqwest::Error| {
            let error = error.without_url();
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
            Unread::Unreachable(format!(
                "the schema registry does not answer: {}",
                causes.last().unwrap_or(&error)
            ))
        };
        if self.client.get().is_none() {
            let _ = self.client.set(Client::builder().build().map_err(silent)?);
        }
        let client = self.client.wait();
        let answer = client.get(url).timeout(TIMEOUT).send().map_err(silent)?;
        let status = answer.status();
        let body: Value =
            serde_json::from_slice(&answer.bytes().map_err(silent)?).unwrap_or_default();
        if status == 404 && body["error_code"] == NO_SUCH_SCHEMA {
            return Ok(None);
        }
        let registered = serde_json::from_value(body).ok().filter(|_| status.is_success());
        registered.map(Some).ok_or_else(|| {
            Unread::Unreachable(match path {
                ["subjects", subject, _, version] => format!(
                    "the schema registry answered {status} for version {version} of the subject {subject:?}, to which a schema refers; restore it there"
                ),
                _ => format!("the schema registry answered {status} with no schema; check schema_registry"),
            })
        })
    }
}
