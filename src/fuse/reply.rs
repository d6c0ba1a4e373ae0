//! Replying to a request with a result.

/// Replies with the error of a result. On success it runs the given match arm, or else replies "ok".
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(error.into()),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}
pub(super) use answer;
