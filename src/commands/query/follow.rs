//! `sealtrail query --follow`, once the archive's present rows are printed.

use std::sync::atomic::Ordering;
use std::time::Duration;

use sealtrail_reader::query::{Bookmark, Filter, Search};
use sealtrail_reader::{ReadingKeys, View};
use sealtrail_server::{LiveKeys, Tail};
use sealtrail_service::Health;

use super::printer::Printer;
use crate::commands::service::stop_on_signal;
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::remark;

const PAUSE: Duration = Duration::from_secs(1);

pub struct Following<'a> {
    pub trails: &'a [String],
    pub filter: &'a Filter,
    pub bookmark: Bookmark,
    /// How many more rows to print.
    pub left: usize,
}

impl Following<'_> {
    /// Goes on until a signal comes. It waits out a store that is down.
    pub fn run(
        mut self,
        settings: &Settings,
        keys: &ReadingKeys,
        printer: &mut Printer<'_>,
    ) -> Outcome {
        let (stop, tail, keys) = (stop_on_signal()?, Tail::default(), LiveKeys::new(keys.clone()));
        let (health, trails) = (Health::new("reader", stop.clone()), self.trails);
        let streamed: Vec<_> =
            trails.iter().filter(|it| settings.trails.contains_key(*it)).cloned().collect();
        std::thread::scope(|scope| {
            if let Some(kafka) = settings.kafka().ok().filter(|_| !streamed.is_empty()) {
                scope.spawn(|| tail.follow(kafka, &keys, &streamed, &health));
            }
            let mut outcome = Ok(());
            while outcome.is_ok() && self.left > 0 && !health.is_stopping() {
                match self.step(&keys, &tail, printer) {
                    Err(Failure::Unreachable(why)) => remark(&format!("{why}; still following")),
                    done => outcome = done,
                }
                health.sleep(PAUSE);
            }
            stop.store(true, Ordering::Relaxed);
            outcome
        })
    }

    fn step(&mut self, keys: &LiveKeys, tail: &Tail, printer: &mut Printer<'_>) -> Outcome {
        // A subject may have got a key or a new pseudonym since the last step.
        let keys = keys.refresh()?;
        let searches = self.filter.resolve(self.trails, &keys)?.searches;
        let unarchived = &|search: &Search| tail.unbroken(search);
        for row in self.bookmark.step(&keys.archive, &searches, unarchived)?.iter().take(self.left)
        {
            printer.write(&View::sealed(row)?)?;
            self.left -= 1;
        }
        printer.flush()
    }
}
