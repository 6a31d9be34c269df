//! A client whose end is not waited for without limit.
//!
//! Dropping a consumer waits until librdkafka has left the group, and that wait has no deadline of its
//! own. The group forgets a silent member anyway.

use std::ops::Deref;
use std::sync::mpsc;
use std::time::Duration;

/// A little longer than the group's session timeout.
const PATIENCE: Duration = Duration::from_secs(20);

/// A client that is dropped on a thread of its own.
pub struct Parting<T: Send + 'static> {
    client: Option<T>,
    patience: Duration,
}

impl<T: Send + 'static> Parting<T> {
    /// Takes charge of a client.
    pub fn new(client: T) -> Self {
        Self { client: Some(client), patience: PATIENCE }
    }
}

impl<T: Send + 'static> Deref for Parting<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.client.as_ref().expect("it is taken only by `drop`")
    }
}

impl<T: Send + 'static> Drop for Parting<T> {
    fn drop(&mut self) {
        let (client, (busy, done)) = (self.client.take(), mpsc::channel::<()>());
        // Where no thread can be had, the closure is dropped here, and the client with it.
        let _ = std::thread::Builder::new().spawn(move || drop((client, busy)));
        if done.recv_timeout(self.patience) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("Kafka's client did not leave its group in time, and is left behind");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Says that it is ending, and then waits to be let go.
    struct Client(mpsc::Sender<()>, mpsc::Receiver<()>);

    impl Drop for Client {
        fn drop(&mut self) {
            let _ = self.0.send(());
            let _ = self.1.recv();
        }
    }

    #[test]
    fn a_client_that_never_ends_is_left_behind() {
        let ((ending, has_begun), (_let_go, waiting)) = (mpsc::channel(), mpsc::channel());
        drop(Parting { client: Some(Client(ending, waiting)), patience: Duration::ZERO });
        assert_eq!(has_begun.recv(), Ok(()));
    }
}
