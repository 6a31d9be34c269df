//! A file whose next items can be looked at before their turn.

use std::collections::VecDeque;

use crate::{InputError, Item, Items};

const MOST_AHEAD_BYTES: usize = 8 << 20;

pub(crate) struct Opened {
    pub items: Items,
    pub ahead: VecDeque<Item>,
    /// What stopped the reading ahead.
    failure: Option<InputError>,
}

impl Opened {
    /// Reads the first item ahead.
    pub fn new(items: Items) -> Self {
        let mut file = Self { items, ahead: VecDeque::new(), failure: None };
        file.read_ahead(1);
        file
    }

    pub fn read_ahead(&mut self, count: usize) {
        let (mut item, mut bytes) = (Item::default(), 0);
        while self.ahead.len() < count && bytes < MOST_AHEAD_BYTES && self.failure.is_none() {
            match self.items.read(&mut item) {
                Ok(true) => self.ahead.push_back(item.clone()),
                Ok(false) => break,
                Err(error) => self.failure = Some(error),
            }
            bytes += item.text.len();
        }
    }

    pub fn read(&mut self, item: &mut Item) -> Result<bool, InputError> {
        match self.ahead.pop_front() {
            Some(next) => *item = next,
            None => return self.failure.take().map_or_else(|| self.items.read(item), Err),
        }
        Ok(true)
    }
}
