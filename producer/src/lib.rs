//! Publishes audit events to a Sealtrail trail.
//!
//! ```no_run
//! use sealtrail_producer::{Event, Producer};
//!
//! # async fn example() -> Result<(), sealtrail_producer::Error> {
//! let producer = Producer::builder("127.0.0.1:9092", "payments").build()?;
//! let event = Event::builder("transfer")
//!     .agent("id", "teller-7")
//!     .data("amount", 250)
//!     .secure("account", "XX00 0000 0000")
//!     .build()?;
//! producer.emit_confirmed(&event).await?;
//! # Ok(()) }
//! ```
//!
//! Every event has an id, so sending one again is safe: the assembler counts the repeat as a
//! duplicate. No event is dropped without an error to the caller, and no error or `Debug` output
//! holds a value from an event.

mod confirmation;
mod deliveries;
mod error;
mod event;
#[cfg(feature = "http")]
pub mod http;
mod kafka;
mod link;
mod profile;
mod route;
mod sink;
pub mod sinks;
mod spool;
mod template;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use confirmation::Confirmation;
pub use error::Error;
pub use event::{Event, EventBuilder};
pub use kafka::{Producer, ProducerBuilder};
pub use profile::Profile;
pub use sealtrail_kafka::Token;
pub use sink::{Both, Guarded, Sink};
pub use spool::Spool;
pub use template::Template;

/// The pauses between tries at a destination that is down.
const PAUSES: backon::ExponentialBuilder = backon::ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(Duration::from_secs(2))
    .without_max_times();

/// A panic elsewhere in a service must not stop its auditing.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
