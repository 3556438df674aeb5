//! A trace file, as it is on disk.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| _ = zygotrace::fuzz::every_command(bytes));
