//! A well-formed trace whose events make no sense together.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| _ = zygotrace::fuzz::shuffled(bytes));
