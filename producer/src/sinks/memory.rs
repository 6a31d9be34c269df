//! A sink for tests.

use std::sync::{Arc, Mutex};

use crate::{Confirmation, Error, Event, Sink, locked};

/// Keeps events in memory, for your tests. Its clones share them.
#[derive(Debug, Clone, Default)]
pub struct Memory(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    events: Vec<Event>,
    failure: Option<Error>,
}

impl Memory {
    /// The events so far, in order.
    pub fn events(&self) -> Vec<Event> {
        locked(&self.0).events.clone()
    }

    /// Makes it refuse events with this error, or take them again.
    pub fn fail_with(&self, failure: Option<Error>) {
        locked(&self.0).failure = failure;
    }
}

impl Sink for Memory {
    fn emit(&self, event: &Event) -> Result<(), Error> {
        let mut state = locked(&self.0);
        state.failure.clone().map_or(Ok(()), Err)?;
        state.events.push(event.clone());
        Ok(())
    }

    fn emit_confirmed(&self, event: &Event) -> Confirmation {
        self.emit(event).into()
    }

    fn flush(&self) -> Result<(), Error> {
        Ok(())
    }
}
