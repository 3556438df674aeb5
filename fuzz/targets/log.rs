//! An strace log.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| _ = zygotrace::fuzz::every_command(bytes));
