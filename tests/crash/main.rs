//! Power cuts, damage and full volumes. `docs/reliability.md` says what each test shows.

#[path = "../common/mod.rs"]
pub mod common;

mod cuts;
mod damage;
mod failures;
mod full;
mod history;
mod mounted;
mod packed;
mod races;
mod rules;
mod sabotage;
mod scenario;
