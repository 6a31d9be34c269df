//! The answer to "is it stored?", for async and blocking callers alike.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_channel::oneshot;
use futures_timer::Delay;

use crate::Error;

/// Settles a [`Confirmation`].
pub(crate) type Confirmer = oneshot::Sender<Result<(), Error>>;

/// Resolves once an event is safely stored. Await it on any runtime, or call [`Confirmation::wait`].
/// Dropping it does not withdraw the event.
#[must_use = "an event is only known to be stored once this has resolved"]
pub struct Confirmation(Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>);

impl Confirmation {
    /// A confirmation that resolves as `future` does.
    pub fn new(future: impl Future<Output = Result<(), Error>> + Send + 'static) -> Self {
        Self(Box::pin(future))
    }

    /// One that another thread settles, or that fails after `timeout`.
    pub(crate) fn pending(timeout: Duration) -> (Confirmer, Self) {
        let (confirmer, mut answer) = oneshot::channel();
        let mut delay = Delay::new(timeout);
        let race = std::future::poll_fn(move |context| match Pin::new(&mut answer).poll(context) {
            Poll::Ready(answer) => Poll::Ready(answer.unwrap_or(Err(Error::Unconfirmed))),
            Poll::Pending => Pin::new(&mut delay).poll(context).map(|()| Err(Error::Unconfirmed)),
        });
        (confirmer, Self::new(race))
    }

    /// Blocks this thread until it resolves.
    pub fn wait(self) -> Result<(), Error> {
        pollster::block_on(self)
    }
}

impl From<Result<(), Error>> for Confirmation {
    fn from(result: Result<(), Error>) -> Self {
        Self::new(std::future::ready(result))
    }
}

impl Future for Confirmation {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(context)
    }
}

impl std::fmt::Debug for Confirmation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Confirmation")
    }
}
