//! Destinations other than Kafka. None of them seals anything: they hold events in plain text.

mod file;
mod memory;
#[cfg(feature = "redis")]
mod redis;
mod worker;

pub use self::file::DailyFile;
pub use self::memory::Memory;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
