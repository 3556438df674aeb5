//! Drains the probes' records, in the order in which things happened.

use crate::capture::translate::Translator;
use crate::capture::{clock, now};
use crate::event::{Event, Kind};
use anyhow::{Context, Result, anyhow};
use aya::maps::perf::{PerfEvent, PerfEventArrayBuffer};
use aya::maps::{Map, MapData, PerfEventArray, RingBuf};
use nix::time::ClockId;

/// How many records one poll takes from the ring, so that a backlog waits there and not on the heap.
const BATCH: usize = 4096;

pub enum Reader {
    /// One ring keeps the order by itself.
    Ring(RingBuf<MapData>),
    Perf(PerCpu),
}

pub struct PerCpu {
    buffers: Vec<PerfEventArrayBuffer<MapData>>,
    /// Records that one from another CPU may still overtake, each with the time when it was sent.
    held: Vec<(u64, Vec<u8>)>,
    /// The trace's clock minus the probes'. It grows at each suspend.
    offset: u64,
}

impl Reader {
    pub fn ring(map: Map) -> Result<Self> {
        Ok(Self::Ring(RingBuf::try_from(map)?))
    }

    pub fn perf(map: Map, total_size: u32) -> Result<Self> {
        let mut array = PerfEventArray::try_from(map)?;
        let cpus = aya::util::online_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))?;
        let pages = (total_size as usize / cpus.len().max(1) / super::page_size()).next_power_of_two();
        let buffers = cpus
            .into_iter()
            .map(|cpu| array.open(cpu, Some(pages)))
            .collect::<Result<_, _>>()
            .context("cannot open a perf buffer")?;
        Ok(Self::Perf(PerCpu { buffers, held: Vec::new(), offset: 0 }))
    }

    /// Appends events, and says whether more are ready.
    pub fn drain(&mut self, translator: &mut Translator, events: &mut Vec<Event>) -> bool {
        match self {
            Self::Ring(ring) => {
                (0..BATCH).all(|_| ring.next().map(|record| events.extend(translator.translate(&record))).is_some())
            }
            Self::Perf(per_cpu) => per_cpu.drain(translator, events),
        }
    }
}

impl PerCpu {
    fn drain(&mut self, translator: &mut Translator, events: &mut Vec<Event>) -> bool {
        // Whatever led to an event from before this moment was in some buffer by this moment. So
        // once all are read, such events can be sorted and let go, and no margin is needed.
        let horizon = clock(ClockId::CLOCK_MONOTONIC);
        for buffer in &mut self.buffers {
            // The probes count a failed output themselves, so the kernel's own notice of it is not needed.
            buffer.for_each(|event| {
                if let PerfEvent::Sample { head, tail } = event {
                    let bytes = [head, tail].concat();
                    let sent = zygotrace_common::record::split(&bytes)
                        .map(|(head, _)| head.time.saturating_add(head.duration));
                    self.held.extend(sent.map(|sent| (sent, bytes)));
                }
            });
        }
        self.held.sort_by_key(|record| record.0);
        // The two clocks are read a moment apart, so only a real jump changes the offset.
        let offset = now().saturating_sub(clock(ClockId::CLOCK_MONOTONIC));
        if offset > self.offset + 10_000_000 {
            self.offset = offset;
        }
        let ready = self.held.partition_point(|record| record.0 < horizon);
        for mut event in self.held.drain(..ready).filter_map(|record| translator.translate(&record.1)) {
            event.time += self.offset;
            if let Kind::Start(start) = &mut event.kind {
                start.forked_at += self.offset;
            }
            events.push(event);
        }
        false
    }
}
