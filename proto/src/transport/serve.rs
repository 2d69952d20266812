//! The serving side.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::StreamExt;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::{FRAME_BYTES, PING_INTERVAL, PING_TIMEOUT, Security, TransportError, WINDOW_BYTES, guard};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const HANDSHAKES_AT_ONCE: usize = 256;
const STREAMS_PER_CONNECTION: u32 = 256;

/// Adds gRPC health and reflection to `services`.
pub fn grpc_router(services: Routes) -> Result<Router, TransportError> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(tonic::include_file_descriptor_set!("descriptors"))
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let failed = |cause| TransportError(format!("cannot set up reflection: {cause}"));
    let services = services.add_service(tonic_health::server::health_reporter().1);
    let services = services.add_service(reflection().build_v1().map_err(failed)?);
    Ok(services.add_service(reflection().build_v1alpha().map_err(failed)?).into_axum_router())
}

/// A bound socket, with the rules for who may call.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    security: Arc<Security>,
    acceptor: Option<tokio_rustls::TlsAcceptor>,
}

impl Listener {
    /// Binds `host:port`. An address beyond loopback is refused unless a token guards it or `insecure` is set.
    pub async fn bind(address: &str, security: &Security) -> Result<Self, TransportError> {
        let failed = |cause| TransportError(format!("cannot listen on {address}: {cause}"));
        let candidates: Vec<_> = tokio::net::lookup_host(address).await.map_err(failed)?.collect();
        if security.token.is_none() && !security.insecure && candidates.iter().any(|found| !found.ip().is_loopback()) {
            return Err(TransportError(format!(
                "refusing to listen on {address} without a token, since anyone who can reach it could run jobs; \
                 set FLOODMARK_TOKEN, give --token-file, or give --insecure"
            )));
        }
        let acceptor = security.tls.acceptor()?;
        let socket = TcpListener::bind(candidates.as_slice()).await.map_err(failed)?;
        Ok(Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            security: Arc::new(security.clone()),
            acceptor,
        })
    }

    /// The address that was bound, with its real port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address as a browser wants it.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.acceptor.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves gRPC or HTTP routes, behind the guard, until it is dropped.
    pub async fn serve(self, router: Router) -> Result<(), TransportError> {
        let routes = Routes::from(router.layer(axum::middleware::from_fn_with_state(self.security, guard::guard)));
        let server = Server::builder()
            .accept_http1(true)
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        let connections = TcpIncoming::from(self.socket).with_nodelay(Some(true));
        let served = match self.acceptor {
            None => server.serve_with_incoming(routes, connections).await,
            Some(acceptor) => {
                let handshakes = connections.map(|connection| {
                    let acceptor = acceptor.clone();
                    async move {
                        tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(connection.ok()?)).await.ok()?.ok()
                    }
                });
                let secured = handshakes.buffer_unordered(HANDSHAKES_AT_ONCE).filter_map(std::future::ready);
                server.serve_with_incoming(routes, secured.map(Ok::<_, std::io::Error>)).await
            }
        };
        served.map_err(|cause| TransportError(format!("the server on {} failed: {cause}", self.address)))
    }
}
