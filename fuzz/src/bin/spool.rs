//! Spool frames: damage makes up no event, and costs only the frames that it hits.
#![no_main]
#![expect(dead_code)]

#[path = "../../../producer/src/error.rs"]
mod error;
#[path = "../../../producer/src/event.rs"]
mod event;
#[path = "../../../producer/src/spool/file.rs"]
mod file;

use error::Error;
use event::Event;
use file::{Cipher, Frame};
use sealtrail_fuzz::seed;
use sealtrail_schemas::raw::Raw;

/// Each part of the input becomes a frame. Its first byte says what happens to that frame.
fn run(bytes: &[u8]) {
    // Under one key, the fuzzer would copy true frames from one run into the next.
    let (cipher, _) = Cipher::create(&[1; 32]).unwrap();
    let (mut file, mut written) = (Vec::new(), Vec::new());
    for (number, part) in (1..).zip(bytes.split(|&byte| byte == 0xFE)) {
        let [what, place, rest @ ..] = part else { continue };
        let bare = Raw { id: Some("e"), fields: rest, ..Raw::default() };
        let raw = Raw::decode(rest).ok().filter(|raw| raw.id.is_some()).unwrap_or(bare);
        let Some(event) = Event::from_raw(&raw) else {
            file.extend(rest);
            continue;
        };
        let whole = cipher.frame(number, &event).unwrap();
        let (mut frame, place) = (whole.clone(), usize::from(*place) % whole.len());
        match what % 4 {
            0 => frame[place] ^= what | 1,
            1 => frame[place..].iter_mut().zip(rest).for_each(|(old, new)| *old = *new),
            _ => {}
        }
        written.push((file.len(), (frame == whole).then_some(event)));
        file.extend(frame);
    }
    let (mut at, mut found) = (0, Vec::new());
    // Bytes that pass for a frame's head, by chance or design, hide as much as that head claims.
    let mut misled = false;
    while at < file.len() {
        let is_start = written.iter().any(|(start, _)| *start == at);
        match cipher.read(&mut &file[at..]).unwrap() {
            Frame::Event(event, size) => {
                found.push((at, Some(event)));
                at += size as usize;
            }
            Frame::Damaged(size) => {
                misled |= size > 1 && !is_start;
                at += size as usize;
            }
            Frame::End => {
                misled |= file.len() - at >= 16;
                break;
            }
        }
    }
    written.retain(|(_, event)| event.is_some());
    assert!(found.iter().all(|event| written.contains(event)));
    assert!(misled || found == written);
}

libfuzzer_sys::fuzz_target!(
    init: {
        let mut message = vec![2, 0];
        Raw { id: Some("id"), traceparent: Some("00"), fields: b"{}" }.encode(&mut message);
        seed(message);
        seed(b"\x02\x00{}\xFE\x00\x03{\"a\":1}\xFE\x02\x00\xFFjunk\xFE\x01\x14{}\xFE\x02\x00{}");
    },
    |bytes: &[u8]| run(bytes)
);
