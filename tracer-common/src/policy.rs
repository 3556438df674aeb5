//! Which calls are recorded, and which memory is read for each.

use crate::constants::*;
use crate::descriptors::{self, Descriptors, class};
use crate::memory::{Fetch, Memory};
use crate::record::{Record, kind, payload};
use crate::syscall::{Abi, Sys};
use crate::{exec, suffix};
use bytemuck::{Pod, Zeroable};

/// A call as the registers give it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct RawCall {
    pub args: [u64; 6],
    pub entered: u64,
    pub number: u16,
    pub sys: Sys,
    pub abi: Abi,
    pub on_main_thread: bool,
    /// The class of the descriptor in the first argument, as the call began.
    pub class: u8,
}

/// When a call is recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    Never,
    /// At once: the call is a milestone that may block for ever.
    AtEntry,
    /// When it returns. The kernel has faulted its arguments in by then.
    AtExit,
}

/// What the policy remembers of one process. Threads update it with no lock, so each flag is a byte of its own.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Watch {
    pub descriptors: Descriptors,
    /// When the start ends, or 0 while the process has not left root.
    pub start_ends_at: u64,
    /// It is a zygote, so all that it accepts carries requests.
    pub is_zygote: u8,
    pub has_unix_listener: u8,
    /// It asked to keep its capabilities, as every child of an Android zygote does.
    pub kept_capabilities: u8,
    /// Something that it did went unrecorded, and no record has said so yet.
    pub has_gap: u8,
    has_system_uid: u8,
    is_system_server: u8,
    /// It has opened binder: its descriptors are judged, and from here on it opens files by the thousand.
    is_settled: u8,
    awaits_poll: u8,
    awaits_epoll: u8,
    binder_calls_left: u8,
    /// How many trace sections are open, counted from `activityResume`.
    resume_depth: u8,
    padding: [u8; 5],
}

/// How many binder transactions are recorded after each rename of the main thread.
const BINDER_CALLS: u8 = 4;
/// Enough of an event log entry for its tag and the pid that follows.
const LOG_PREFIX: u64 = 32;
const MSG_PEEK: u64 = 2;

impl RawCall {
    /// Whether the arguments alone show that the call changes nothing of interest.
    #[inline(always)]
    pub fn is_noise(&self) -> bool {
        let [first, second, third, ..] = self.args;
        match self.sys {
            Sys::Prctl => matches!(first as u32, PR_CAPBSET_READ | PR_GET_NAME | PR_SET_VMA),
            Sys::Sigaction => first as u32 != SIGCHLD || second == 0,
            Sys::Signal => first as u32 != SIGCHLD,
            Sys::Sigprocmask => second == 0,
            Sys::Prlimit => third == 0,
            Sys::Fcntl => !matches!(second as u32, F_DUPFD | F_SETFD | F_DUPFD_CLOEXEC),
            sys => sys == Sys::Unrecorded,
        }
    }

    /// The flags with which the call has made a task. By now the kernel has faulted clone3's in.
    #[inline(always)]
    pub fn clone_flags(&mut self, memory: &impl Memory) -> u64 {
        if self.sys == Sys::Clone3 {
            self.args[0] = memory.read_value(self.args[5]).unwrap_or(0);
        }
        if matches!(self.sys, Sys::Clone | Sys::Clone3) { self.args[0] } else { u64::from(SIGCHLD) }
    }

    #[inline(always)]
    pub fn describe(&self, kind: u8, record: &mut Record) {
        record.begin(kind, self.entered);
        record.head.args = self.args;
        record.head.number = self.number;
        record.head.abi = self.abi as u8;
        record.head.class = self.class;
    }

    /// Turns i386's socketcall into the direct call that does the same.
    #[inline(always)]
    fn unwrap_socketcall(&mut self, memory: &impl Memory) {
        let operation = self.args[0] as u32;
        let mut words = [0u32; 4];
        // Only what the operation has is read: the array may end with its page.
        let count = match operation {
            4 => 2,
            9..=12 | 18 => 4,
            _ => 3,
        };
        let is_read = memory.read(self.args[1], &mut bytemuck::bytes_of_mut(&mut words)[..4 * count]);
        self.args = [words[0].into(), words[1].into(), words[2].into(), words[3].into(), 0, 0];
        (self.sys, self.number) = match memory.opaque(if is_read { operation.into() } else { 0 }) {
            2 => (Sys::Bind, 361),
            3 => (Sys::Connect, 362),
            4 => (Sys::Listen, 363),
            5 | 18 => (Sys::Accept, 364),
            9 | 11 => (Sys::Write, 369),
            10 | 12 => (Sys::Recv, 371),
            16 => (Sys::Sendmsg, 370),
            17 => (Sys::Recvmsg, 372),
            _ => (Sys::Unrecorded, 0),
        };
    }

    /// Plans to copy the first three buffers that the call moved `length` bytes through.
    #[inline(always)]
    fn plan_buffers(&self, length: u64, record: &mut Record, memory: &impl Memory) {
        record.fetches[0] = Fetch::bytes(self.args[1], length);
        let narrow = || self.abi.is_32_bit();
        let (vector, count) = match self.sys {
            Sys::Writev => (self.args[1], self.args[2]),
            Sys::Recvmsg => (memory.read_word(self.args[1], 2, narrow()), 1),
            Sys::Sendmsg => (memory.read_word(self.args[1], 2, narrow()), memory.read_word(self.args[1], 3, narrow())),
            _ => return,
        };
        // The last plan holds the vector until its own turn, so that no path carries it.
        record.fetches[2] = Fetch::bytes(vector, count);
        macro_rules! plan {
            ($index:expr) => {
                memory.converge();
                let (vector, count) = (record.fetches[2].address(), record.fetches[2].length());
                record.fetches[$index] = if $index < count {
                    let size = memory.read_word(vector, 2 * $index + 1, narrow());
                    Fetch::bytes(memory.read_word(vector, 2 * $index, narrow()), size.min(length))
                } else {
                    Fetch::NONE
                };
            };
        }
        plan!(0);
        plan!(1);
        plan!(2);
    }
}

impl Watch {
    /// Whether only credentials, crashes and exits are still of interest.
    #[inline(always)]
    pub fn is_quiet(&self, now: u64) -> bool {
        self.start_has_ended(now) && self.is_system_server == 0
    }

    #[inline(always)]
    pub fn start_has_ended(&self, now: u64) -> bool {
        self.start_ends_at != 0 && now >= self.start_ends_at
    }

    /// Notes a process that is being forked from this one.
    #[inline(always)]
    pub fn fork(&mut self) {
        self.awaits_poll = 1;
    }

    /// Turns a copy of the parent's state into the child's.
    #[inline(always)]
    pub fn become_child(&mut self) {
        self.awaits_poll = 0;
        self.is_system_server = 0;
    }

    /// Notes a new program, with the flags of its command line.
    #[inline(always)]
    pub fn exec(&mut self, flags: u64) {
        // Which descriptors closed is unknown here, and a stale class would read a stranger's data.
        self.descriptors.clear();
        self.is_settled = 0;
        if flags & exec::ANDROID_ZYGOTE == exec::ANDROID_ZYGOTE {
            self.is_zygote = 1;
        }
    }

    /// Decides at a call's entry whether to record it. Exits and successful execs are the caller's to report.
    #[inline(always)]
    pub fn enter(&mut self, call: &mut RawCall, memory: &impl Memory) -> Interest {
        if call.sys == Sys::Socketcall {
            call.unwrap_socketcall(memory);
        }
        if self.is_quiet(call.entered) {
            let is_chatter = call.sys == Sys::Prctl
                && matches!(call.args[0] as u32, PR_SET_NAME | PR_SET_TIMERSLACK | PR_GET_DUMPABLE);
            if is_chatter || !call.sys.outlasts_start() {
                return Interest::Never;
            }
        }
        let class = self.descriptors.class(call.args[0] as u32);
        let is_wanted = match call.sys {
            Sys::Unrecorded => false,
            Sys::Clone3 => {
                (call.args[0], call.args[5]) = (0, call.args[0]);
                true
            }
            Sys::Poll => return take_milestone(&mut self.awaits_poll),
            Sys::EpollWait if call.on_main_thread => return take_milestone(&mut self.awaits_epoll),
            Sys::EpollWait => false,
            Sys::Read | Sys::Recv | Sys::Recvmsg => {
                // Peeked bytes come again with the next read.
                let flags = match call.sys {
                    Sys::Recvmsg => call.args[2],
                    Sys::Recv => call.args[3],
                    _ => 0,
                };
                class >= class::PEER && flags & MSG_PEEK == 0
            }
            Sys::Write | Sys::Writev | Sys::Sendmsg => !matches!(class, class::OTHER | class::BINDER | class::PEER),
            Sys::Ioctl if class != class::BINDER => false,
            Sys::Ioctl if call.args[1] as u16 != BINDER_WRITE_READ => true,
            Sys::Ioctl if call.on_main_thread && self.binder_calls_left > 0 => {
                self.binder_calls_left -= 1;
                true
            }
            Sys::Ioctl => false,
            Sys::Close => {
                // Another thread may get the number back before this call returns.
                self.descriptors.set(call.args[0] as u32, class::OTHER);
                self.is_settled == 0 || class == class::REQUESTS
            }
            Sys::Accept => self.has_unix_listener | self.is_zygote != 0,
            Sys::Sigprocmask => call.on_main_thread && self.is_settled == 0,
            Sys::Mkdir | Sys::Mkdirat | Sys::Capget | Sys::Setpriority => self.is_settled == 0,
            _ => true,
        };
        call.class = class;
        if is_wanted { Interest::AtExit } else { Interest::Never }
    }

    /// Decides on a call whose entry was not seen: one that seccomp denied, or one that a zygote
    /// was already waiting in when tracing began.
    #[inline(always)]
    pub fn catch_up(&self, call: &mut RawCall) -> bool {
        call.class = self.descriptors.class(call.args[0] as u32);
        match call.sys {
            Sys::Accept => self.has_unix_listener | self.is_zygote != 0,
            Sys::Read | Sys::Recv | Sys::Recvmsg => call.class >= class::PEER,
            sys => sys.changes_credentials(),
        }
    }

    /// Fills `record` for a call that returned, and says whether it is worth keeping.
    #[inline(always)]
    pub fn leave(&mut self, call: &RawCall, ret: i64, now: u64, record: &mut Record, memory: &impl Memory) -> bool {
        call.describe(kind::CALL, record);
        record.head.ret = ret;
        record.head.duration = now.saturating_sub(call.entered);
        record.fetches = [Fetch::NONE; 3];
        memory.converge();
        if plan_fetches(call, record, memory).is_none() {
            return false;
        }
        memory.converge();
        record.fetches[0].store(record, 0, record.fetches[1].is_none(), memory);
        record.fetches[1].store(record, 1, false, memory);
        record.fetches[2].store(record, 2, false, memory);
        self.apply(call, now, record)
    }

    /// Updates the state from a finished record.
    #[inline(always)]
    fn apply(&mut self, call: &RawCall, now: u64, record: &mut Record) -> bool {
        let (first, ret) = (call.args[0] as u32, record.head.ret);
        let (fd, class) = match call.sys {
            Sys::Open | Sys::Openat | Sys::Openat2 => {
                let flags = if call.sys == Sys::Open { record.head.args[1] } else { record.head.args[2] };
                (ret, descriptors::class_of_path(record, flags))
            }
            Sys::Fcntl if call.args[1] as u32 == F_SETFD => return self.is_settled == 0,
            Sys::Dup | Sys::Dup2 | Sys::Fcntl => (ret, call.class),
            Sys::Accept => (ret, if self.is_zygote == 0 { class::PEER } else { class::REQUESTS }),
            Sys::Connect if ret == 0 && suffix!(record.tail(), b"logdw") => (first.into(), class::LOG_SOCKET),
            Sys::Connect => return false,
            Sys::Read | Sys::Recv | Sys::Recvmsg if call.class == class::PEER => {
                let start = u64::from(record.word(0, 0)) | u64::from(record.word(0, 4)) << 32;
                let is_request = descriptors::opens_request(start, record.head.lengths[0].into());
                record.head.class = if is_request { class::REQUESTS } else { class::OTHER };
                self.descriptors.set(first, record.head.class);
                return is_request;
            }
            Sys::Write | Sys::Writev | Sys::Sendmsg => {
                if call.on_main_thread && self.start_ends_at != 0 && self.ends_start(call.class, record) {
                    self.start_ends_at = now;
                }
                return true;
            }
            Sys::Read | Sys::Recv | Sys::Recvmsg | Sys::Ioctl | Sys::Close => return true,
            _ => {
                record.head.class = class::OTHER;
                if ret >= 0 {
                    self.note_success(call, now, record);
                }
                return true;
            }
        };
        record.head.class = class;
        if fd >= 0 {
            self.has_gap |= u8::from(!self.descriptors.set(fd as u32, class));
            if class == class::BINDER {
                self.is_settled = 1;
            }
        }
        class != class::OTHER || self.is_settled == 0
    }

    #[inline(always)]
    fn note_success(&mut self, call: &RawCall, now: u64, record: &Record) {
        let first = call.args[0] as u32;
        match call.sys {
            Sys::Setuid | Sys::Setreuid | Sys::Setresuid if first == 0 => self.start_ends_at = 0,
            Sys::Setuid | Sys::Setreuid | Sys::Setresuid if first != u32::MAX && self.start_ends_at == 0 => {
                self.start_ends_at = now + START_LIMIT_NS;
                self.has_system_uid = u8::from(first == SYSTEM_UID);
                (self.is_zygote, self.has_unix_listener) = (0, 0);
            }
            Sys::Capset if u64::from(record.word(1, 4)) == CHILD_ZYGOTE_CAPABILITIES => {
                (self.is_zygote, self.start_ends_at) = (1, 0);
            }
            Sys::Umask if first == 0o77 => self.is_system_server = self.has_system_uid,
            Sys::Prctl if first == PR_SET_KEEPCAPS => self.kept_capabilities = 1,
            Sys::Prctl if first == PR_SET_NAME && call.on_main_thread => {
                (self.awaits_epoll, self.binder_calls_left) = (1, BINDER_CALLS);
            }
            Sys::Bind => {
                self.has_unix_listener = 1;
                self.is_zygote |= u8::from(descriptors::is_zygote_address(record));
            }
            Sys::Listen => self.awaits_poll = 1,
            Sys::CloseRange if call.args[2] & CLOSE_RANGE_CLOEXEC == 0 => self.descriptors.clear(),
            _ => {}
        }
    }

    /// Whether a write of the main thread says that its activity has resumed.
    #[inline(always)]
    fn ends_start(&mut self, class: u8, record: &Record) -> bool {
        match class {
            class::LOG_SOCKET if usize::from(record.head.lengths[0]) == EVENT_LOG_HEADER => {
                record.word(1, 0) == TAG_ACTIVITY_RESUMED
            }
            class::LOG_SOCKET => record.word(0, EVENT_LOG_HEADER) == TAG_ACTIVITY_RESUMED,
            class::LOG_DEVICE => record.word(0, 0) == TAG_ACTIVITY_RESUMED,
            class::MARKER => match (record.word(0, 0) as u8, self.resume_depth) {
                (b'B', 0) => {
                    self.resume_depth = u8::from(suffix!(record.tail(), b"|activityResume"));
                    false
                }
                (b'B', depth) => {
                    self.resume_depth = depth.wrapping_add(1);
                    false
                }
                (b'E', depth @ 1..) => {
                    self.resume_depth = depth - 1;
                    depth == 1
                }
                _ => false,
            },
            _ => false,
        }
    }
}

#[inline(always)]
fn take_milestone(is_awaited: &mut u8) -> Interest {
    if core::mem::take(is_awaited) == 0 { Interest::Never } else { Interest::AtEntry }
}

/// Plans to copy the memory that a finished call points to. Returns `None` if the call is of no interest after all.
/// Values that fit are put in the record's arguments instead.
#[inline(always)]
fn plan_fetches(call: &RawCall, record: &mut Record, memory: &impl Memory) -> Option<()> {
    let [first, second, third, fourth, ..] = call.args;
    let (narrow, ret) = (call.abi.is_32_bit(), record.head.ret);
    record.fetches[0] = match call.sys {
        Sys::Setgroups => Fetch::bytes(second, (first & 0x1_ffff) * 4),
        Sys::Setgroups16 => Fetch::bytes(second, (first & 0x1_ffff) * 2),
        Sys::Capget | Sys::Capset => {
            let size = if memory.read_value(first) == Some(CAPABILITY_VERSION_1) { 12 } else { 24 };
            record.fetches[1] = Fetch::bytes(second, size);
            Fetch::bytes(first, 8)
        }
        Sys::Prctl if first as u32 == PR_SET_NAME => Fetch::string(second),
        Sys::Prctl | Sys::Seccomp => {
            let is_filter = match call.sys {
                Sys::Prctl => first as u32 == PR_SET_SECCOMP && second as u32 == SECCOMP_MODE_FILTER,
                _ => first as u32 == SECCOMP_SET_MODE_FILTER,
            };
            if is_filter {
                Fetch::bytes(memory.read_word(third, 1, narrow), (memory.read_word(third, 0, narrow) & 0xffff) * 8)
            } else {
                Fetch::NONE
            }
        }
        Sys::Mount => {
            [record.fetches[1], record.fetches[2]] = [Fetch::string(second), Fetch::string(third)];
            Fetch::string(first)
        }
        Sys::MoveMount => {
            record.fetches[1] = Fetch::string(fourth);
            Fetch::string(second)
        }
        Sys::PivotRoot => {
            record.fetches[1] = Fetch::string(second);
            Fetch::string(first)
        }
        Sys::Umount | Sys::Chroot | Sys::Open | Sys::Mkdir | Sys::Execve => Fetch::string(first),
        Sys::Openat | Sys::Mkdirat | Sys::Execveat => Fetch::string(second),
        Sys::Openat2 => {
            record.head.args[2] = memory.read_value(third).unwrap_or(0);
            Fetch::string(second)
        }
        Sys::Setrlimit => Fetch::bytes(second, if narrow { 8 } else { 16 }),
        Sys::Prlimit => Fetch::bytes(third, 16),
        Sys::Sigaction | Sys::Signal => {
            // SIG_DFL is 0 and SIG_IGN is 1. Any address becomes 2.
            let handler = if call.sys == Sys::Signal { second } else { memory.read_word(second, 0, narrow) };
            record.head.args[1] = handler.min(2);
            Fetch::NONE
        }
        Sys::Sigprocmask => {
            record.head.args[1] = memory.read_value::<u32>(second).map_or(u64::MAX, u64::from);
            Fetch::NONE
        }
        Sys::Bind | Sys::Connect => match memory.read_value::<[u8; 3]>(second)? {
            [family, 0, 0] if u16::from(family) == AF_UNIX => Fetch::bytes(second + 2, third.saturating_sub(2)),
            [family, 0, _] if u16::from(family) == AF_UNIX => Fetch::string(second + 2),
            _ => return None,
        },
        Sys::Read | Sys::Recv | Sys::Recvmsg if ret <= 0 => return None,
        Sys::Read | Sys::Recv | Sys::Recvmsg | Sys::Write | Sys::Writev | Sys::Sendmsg => {
            let is_log = matches!(call.class, class::LOG_SOCKET | class::LOG_DEVICE);
            // A refused write still says what was tried.
            let length = if ret < 0 && call.sys == Sys::Write { third } else { ret as u64 };
            call.plan_buffers(if is_log { length.min(LOG_PREFIX) } else { length }, record, memory);
            memory.converge();
            let is_text_log =
                call.class == class::LOG_SOCKET && memory.read_value(record.fetches[0].address()) != Some(EVENT_LOG_ID);
            return (!is_text_log).then_some(());
        }
        _ => Fetch::NONE,
    };
    Some(())
}

/// Fills `record` for an exec that succeeded. The caller adds the ids, the time, and the credentials if it can.
#[inline(always)]
pub fn describe_exec(record: &mut Record, stack: u64, is_32_bit: bool, name: [u64; 2], memory: &impl Memory) {
    record.head.args[1] = exec::flag_of_name(name);
    let program = exec::read_arguments(stack, is_32_bit, &mut record.head.args[1], memory);
    Fetch::string(program).store(record, 0, false, memory);
    record.slot(1)[..16].copy_from_slice(bytemuck::bytes_of(&name));
    record.set_payload(1, 16, payload::WHOLE);
}
