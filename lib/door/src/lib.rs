//! What comes off a message from Kafka before its profile sees it: the sender's seal, or a schema
//! registry's encoding.
//!
//! This crate's Rust interface is internal to the workspace.

use std::sync::Arc;

use sealtrail_intake::is_sealed;
use sealtrail_keys::{IntakeKeys, KeyError, Keyring};
use sealtrail_profile::Rejection;
use sealtrail_profile::json::Parser;
use sealtrail_registry::{Registry, Unread};

/// What a trail takes from its raw topic, besides plain and sealed messages.
#[derive(Clone, Default)]
pub struct Entrance {
    /// Whether it rejects the plain ones.
    pub is_sealed_only: bool,
    /// Where the schemas of its Avro messages are.
    pub registry: Option<Arc<Registry>>,
}

/// A trail's entrance, with its keys.
pub struct Door {
    entrance: Entrance,
    keys: IntakeKeys,
    opened: Vec<u8>,
    decoded: String,
    parser: Parser,
}

impl Door {
    /// Whether a door could make anything else of a message.
    pub fn may_unwrap(message: &[u8]) -> bool {
        is_sealed(message) || message.starts_with(&[0])
    }

    /// That of a trail.
    pub fn new(keyring: &Keyring, trail: &str, entrance: Entrance) -> Result<Self, KeyError> {
        let (opened, decoded, parser) = Default::default();
        Ok(Self { entrance, keys: IntakeKeys::new(keyring, trail)?, opened, decoded, parser })
    }

    /// Whether it rejects plain messages.
    pub fn is_sealed_only(&self) -> bool {
        self.entrance.is_sealed_only
    }

    /// The plain message, and why it is to be rejected if it is. It fails if a key or the registry is out of reach.
    #[inline]
    pub fn pass<'a>(
        &'a mut self,
        message: &'a [u8],
    ) -> Result<(&'a [u8], Option<Rejection>), KeyError> {
        let Self { entrance, keys, opened, decoded, parser } = self;
        let (mut plain, mut rejection) = (message, None);
        if is_sealed(message) {
            if !keys.open(message, opened)? {
                let reason = "the message is sealed and does not open: it was damaged, or sealed for another trail or archive";
                return Ok((message, Some(Rejection::new("malformed", reason))));
            }
            plain = opened;
        } else if entrance.is_sealed_only {
            let reason = "the trail takes only sealed messages; give its sender the intake key";
            rejection = Some(Rejection::new("not-sealed", reason));
        }
        if let (Some(registry), &[0, a, b, c, d, ref value @ ..]) = (&entrance.registry, plain)
            && !(value.starts_with(b"{") && parser.parse(value).is_ok())
        {
            decoded.clear();
            match registry.read(u32::from_be_bytes([a, b, c, d]), value, decoded) {
                Ok(()) => plain = decoded.as_bytes(),
                Err(Unread::Bad(reason)) => rejection = Some(Rejection::new("malformed", reason)),
                Err(Unread::Unreachable(reason)) => return Err(KeyError::Unreachable(reason)),
            }
        }
        Ok((plain, rejection))
    }
}
