//! How processes reach one another: addresses, TLS, the token, and finding the leader.

mod dial;
mod guard;
mod leader;
mod serve;
mod tls;

use std::time::Duration;

pub use dial::{Channel, Dialer};
pub use leader::{Coordinators, not_leader};
pub use serve::{Listener, grpc_router};
pub use tls::Tls;

/// An idle or stuck connection is pinged this often, and given up if the answer takes [`PING_TIMEOUT`].
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(8);

/// HTTP/2's flow control must not be what limits a link; credit does that.
const WINDOW_BYTES: u32 = 8 << 20;
const FRAME_BYTES: u32 = 1 << 20;

/// What a process shows to its peers and demands of them.
#[derive(Clone, Default)]
pub struct Security {
    /// The cluster's shared secret.
    pub token: Option<String>,
    /// Certificates, if links are encrypted.
    pub tls: Tls,
    /// Allows listening beyond loopback with no token.
    pub insecure: bool,
}

/// Why a server cannot start, or a peer cannot be dialled.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TransportError(String);

/// What went wrong in a call, with the causes that the transport wraps up.
pub fn describe(status: &tonic::Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    match causes.last().map(ToString::to_string) {
        Some(root) if !status.message().contains(&root) => format!("{}: {root}", status.message()),
        _ => status.message().to_owned(),
    }
}
