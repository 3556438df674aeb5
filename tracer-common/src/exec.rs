//! What is kept of a new program's command line: its first word, and whether a few known options are there.

use crate::{holds, memory::Memory};

/// `--zygote`.
pub const ZYGOTE_OPTION: u64 = 1;
/// `-Xzygote`, or a program whose name begins with `app_process`.
pub const ANDROID_RUNTIME: u64 = 2;
/// `--type=zygote`.
pub const CHROMIUM_ZYGOTE: u64 = 4;
/// `--no-zygote-sandbox`: the Chromium zygote that is meant to have none.
pub const CHROMIUM_UNSANDBOXED: u64 = 8;
/// Both signs of Android's zygote.
pub const ANDROID_ZYGOTE: u64 = ZYGOTE_OPTION | ANDROID_RUNTIME;

/// The first 16 bytes of a C string, as the tests below take them.
pub fn first_words(text: &[u8]) -> [u64; 2] {
    bytemuck::cast(core::array::from_fn::<u8, 16, _>(|index| text.get(index).copied().unwrap_or(0)))
}

/// The flag for one argument, given as its first 16 bytes.
#[inline(always)]
pub fn flag_of_argument(words: [u64; 2]) -> u64 {
    u64::from(holds!(words, b"--zygote\0", 0)) * ZYGOTE_OPTION
        + u64::from(holds!(words, b"-Xzygote\0", 0)) * ANDROID_RUNTIME
        + u64::from(holds!(words, b"--type=zygote\0", 0)) * CHROMIUM_ZYGOTE
        + u64::from(holds!(words, b"--no-zygote-sand", 0)) * CHROMIUM_UNSANDBOXED
}

#[inline(always)]
pub fn flag_of_name(name: [u64; 2]) -> u64 {
    u64::from(holds!(name, b"app_process", 0)) * ANDROID_RUNTIME
}

/// Returns the address of argv\[0\], and adds the flags of the next four arguments to `flags`.
///
/// They are read from the new program's stack, which is sure to be mapped in. The caller's own
/// copy often is not: a fork leaves constant strings to be faulted in again.
#[inline(always)]
pub fn read_arguments(stack: u64, is_32_bit: bool, flags: &mut u64, memory: &impl Memory) -> u64 {
    let count = memory.read_word(stack, 0, is_32_bit);
    // The count keeps the reads out of the environment, which follows the arguments.
    macro_rules! flag {
        ($index:expr) => {{
            memory.converge();
            let mut words = [0u64; 3];
            if $index < count {
                memory.read_string(memory.read_word(stack, 1 + $index, is_32_bit), bytemuck::bytes_of_mut(&mut words));
            }
            *flags |= flag_of_argument([words[0], words[1]]);
        }};
    }
    flag!(1);
    flag!(2);
    flag!(3);
    flag!(4);
    memory.converge();
    memory.read_word(stack, 1, is_32_bit)
}
