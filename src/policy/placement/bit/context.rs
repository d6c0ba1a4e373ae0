//! What is known about a piece of data when it is written, packed into its extent's stamp.

/// The mean interval is a moving average over about this many overwrites.
const MEMORY: u8 = 12;
/// Intervals are kept as logarithms, with this many steps to a doubling.
const STEPS: u8 = 8;
/// The shortest interval that is told apart, in turns.
const SHORTEST: f64 = 1.0 / 512.0;
/// The bit of a stamp that marks a [`History`].
const OVERWRITE: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    New(Origin),
    Overwrite(History),
}

/// Where data that replaced nothing came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The kind of file, below `1 << KIND_BITS`.
    pub kind: u32,
    /// The file's write-life hint, below 8.
    pub hint: u8,
    pub making: Making,
}

/// How a file was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Making {
    /// By a thread that was not seen to read other files.
    Afresh {
        /// On a logarithmic scale below 5: how many files the thread had made since it removed one.
        burst: u8,
        /// On a logarithmic scale below 32: how much was preallocated for the file.
        reserved: u8,
    },
    /// From other files, whose life it inherits. That is a logarithm below [`Making::LIVES`].
    Derived { life: u8 },
}

impl Making {
    /// How many of a byte's values, at its top, stand for inherited lives.
    const LIVES: u8 = 96;
    const FIRST_LIFE: u8 = 0u8.wrapping_sub(Self::LIVES);
    /// The steps to a doubling of an inherited life, and the life in turns at step 0.
    const LIFE_STEPS: u8 = 6;
    const SHORTEST_LIFE: f64 = 1.0 / 1024.0;
    /// Lives below this step, 1/32 of a turn, share a life table.
    const BRIEF: u8 = 5 * Self::LIFE_STEPS;

    pub fn derived(life: f64) -> Making {
        let steps = (life / Self::SHORTEST_LIFE).log2() * f64::from(Self::LIFE_STEPS);
        Making::Derived { life: (steps.round() as u8).min(Self::LIVES - 1) }
    }

    /// The life that the file has inherited, in turns.
    pub fn inherited(self) -> Option<f64> {
        let Making::Derived { life } = self else { return None };
        Some(Self::SHORTEST_LIFE * (f64::from(life) / f64::from(Self::LIFE_STEPS)).exp2())
    }

    fn pack(self) -> u8 {
        match self {
            Making::Afresh { burst, reserved } => burst.min(4) << 5 | reserved & 31,
            Making::Derived { life } => Self::FIRST_LIFE + life.min(Self::LIVES - 1),
        }
    }

    fn unpack(byte: u8) -> Making {
        match byte.checked_sub(Self::FIRST_LIFE) {
            Some(life) => Making::Derived { life },
            None => Making::Afresh { burst: byte >> 5, reserved: byte & 31 },
        }
    }
}

pub const KIND_BITS: u32 = 20;

impl Origin {
    pub fn pack(self) -> u32 {
        (u32::from(self.hint & 7) << 8 | u32::from(self.making.pack())) << KIND_BITS | self.kind
    }

    pub fn unpack(bits: u32) -> Origin {
        let (kind, manner) = (bits % (1 << KIND_BITS), bits >> KIND_BITS);
        Origin { kind, hint: (manner >> 8 & 7) as u8, making: Making::unpack(manner as u8) }
    }

    /// The origin of the data in a file that has this origin and that hint. The file keeps its
    /// inherited life exactly, to pass it on, and its data only to the nearest doubling.
    pub fn of_data(self, hint: u8) -> Origin {
        // RWH_WRITE_LIFE_SHORT to RWH_WRITE_LIFE_EXTREME. The lower values say nothing.
        let hint = if (2..=5).contains(&hint) { hint } else { 0 };
        let making = match self.making {
            Making::Derived { life } => {
                let steps = Making::LIFE_STEPS;
                Making::Derived { life: life.max(Making::BRIEF) / steps * steps + steps / 2 }
            }
            afresh => afresh,
        };
        Origin { hint, making, ..self }
    }
}

/// How a place in a file has been overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    /// How many times, up to [`MEMORY`].
    count: u8,
    /// The mean time between overwrites, in steps.
    interval: u8,
    /// Whether the last interval was much shorter than the mean (0), like it (1) or longer (2).
    trend: u8,
    /// How long data around it lives, on a logarithmic scale.
    pub region: u8,
}

impl History {
    /// The history of data that replaces `old`, which lived for `lifespan`.
    pub fn after(old: Context, lifespan: f64, region: u8) -> History {
        let (count, mean) = match old {
            Context::New(_) => (1, lifespan),
            Context::Overwrite(old) => {
                let (count, mean) = (old.count.min(MEMORY - 1) + 1, old.mean_interval());
                (count, mean + (lifespan - mean) / f64::from(count))
            }
        };
        let interval = ((mean / SHORTEST).log2() * f64::from(STEPS)).round() as u8;
        let trend = u8::from(lifespan > mean / 6.0) + u8::from(lifespan > mean * 2.0);
        History { count, interval, trend, region }
    }

    /// Whether the place has been overwritten several times, within a sixth of a turn on average.
    pub fn is_hot(self) -> bool {
        self.count >= 4 && self.mean_interval() < 0.17
    }

    pub fn mean_interval(self) -> f64 {
        SHORTEST * (f64::from(self.interval) / f64::from(STEPS)).exp2()
    }
}

impl Context {
    pub fn pack(self) -> u32 {
        match self {
            Context::New(origin) => origin.pack(),
            Context::Overwrite(History { count, interval, trend, region }) => {
                OVERWRITE | u32::from_le_bytes([count, interval, trend, region])
            }
        }
    }

    pub fn unpack(state: u32) -> Context {
        if state & OVERWRITE == 0 {
            return Context::New(Origin::unpack(state));
        }
        let [count, interval, trend, region] = (state & !OVERWRITE).to_le_bytes();
        Context::Overwrite(History { count, interval, trend, region })
    }

    /// The context that stands for all those that share a life table with this one.
    pub fn group(self) -> Context {
        let Context::Overwrite(history) = self else { return self };
        let count = history.count.min(MEMORY).next_power_of_two();
        let interval = history.interval / STEPS * STEPS + STEPS / 2;
        Context::Overwrite(History { count, interval, ..history })
    }
}
