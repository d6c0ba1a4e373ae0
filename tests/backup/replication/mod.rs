//! `send` and `receive`.

mod commands;
mod embedded;
mod forgeries;
mod fuzzing;
mod refusals;
mod seeded;
mod sizes;
mod support;
