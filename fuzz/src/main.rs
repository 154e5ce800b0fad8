//! Runs libFuzzer on the target that `TARGET` names. It first puts that target's samples into `CORPUS`.

#![no_main]

use std::cell::RefCell;
use std::path::PathBuf;

use ticklane_fuzz::{NAMES, Target, target};

thread_local! {
    static TARGET: RefCell<Target> = RefCell::new({
        let name = std::env::var("TARGET").unwrap_or_default();
        target(&name).unwrap_or_else(|| panic!("TARGET must be one of {NAMES:?}"))
    });
}

fn prepare() {
    // libFuzzer's own hook would abort at a library's panic that the parser catches.
    drop(std::panic::take_hook());
    let corpus = PathBuf::from(std::env::var_os("CORPUS").expect("CORPUS must name a folder"));
    TARGET.with_borrow(|target| {
        for (number, sample) in target.samples.iter().enumerate() {
            std::fs::write(corpus.join(format!("sample-{number}")), sample).expect("CORPUS must be writable");
        }
    });
}

libfuzzer_sys::fuzz_target!(init: prepare(), |bytes: &[u8]| TARGET.with_borrow_mut(|target| target.check(bytes)));
