//! The probes. They sit on raw tracepoints, which need no tracefs, kprobes or BTF.
//!
//! What to record is decided by `zygotrace_common::policy`; this crate follows tasks and feeds it.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod kernel;
mod lifecycle;
mod maps;
mod registers;
mod slots;
mod syscalls;
mod tasks;

use aya_ebpf::{macros::raw_tracepoint, programs::RawTracePointContext};

/// Declares a program whose name begins with that of its tracepoint.
macro_rules! probe {
    ($tracepoint:ident, $body:path) => {
        #[raw_tracepoint]
        pub fn $tracepoint(context: RawTracePointContext) -> u32 {
            $body(&context);
            0
        }
    };
}

probe!(sys_enter, syscalls::enter::<registers::Copied>);
#[cfg(not(feature = "legacy"))]
probe!(sys_enter_x86_64, syscalls::enter::<registers::InPlace<false>>);
#[cfg(not(feature = "legacy"))]
probe!(sys_enter_aarch64, syscalls::enter::<registers::InPlace<true>>);
probe!(sys_exit, syscalls::leave);
probe!(sched_process_fork, lifecycle::fork);
probe!(sched_process_exec, lifecycle::exec);
probe!(sched_process_exit, lifecycle::exit);
probe!(signal_generate, lifecycle::signal_sent);
probe!(signal_deliver, lifecycle::signal_arrived);

/// Does nothing. The benchmark attaches it to measure what any probe costs.
#[raw_tracepoint]
pub fn idle(_context: RawTracePointContext) -> u32 {
    0
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
