//! Errors of users' code.

use floodmark_dataflow as engine;

/// Any error. One that a job's code returns fails the job, unless it is a [`Transient`].
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// A result whose error is an [`Error`].
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Marks a fault that may pass, such as a lost connection. The job restarts from its last checkpoint.
///
/// ```
/// fn connect() -> floodmark::Result {
///     Err(floodmark::Transient::new("the server is down"))?
/// }
/// assert!(connect().unwrap_err().is::<floodmark::Transient>());
/// ```
#[derive(Debug)]
pub struct Transient(Error);

impl Transient {
    /// Marks `cause`.
    pub fn new(cause: impl Into<Error>) -> Self {
        Self(cause.into())
    }
}

impl std::fmt::Display for Transient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Transient {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source()
    }
}

/// The error as the engine takes it, with its causes in the message.
pub(crate) fn engine_error(error: impl Into<Error>) -> engine::Error {
    let error = match error.into().downcast::<engine::Error>() {
        Ok(own) => return *own,
        Err(other) => other,
    };
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    if error.is::<Transient>() { engine::Error::transient(message) } else { engine::Error::new(message) }
}
