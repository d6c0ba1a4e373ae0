//! The rules of `docs/design.md` about which code may use which, checked on the source.

mod imports;
mod messages;
mod sources;
mod tokens;
mod two_devices;
