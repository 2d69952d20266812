//! The HTTP server of `--http`.

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use floodmark_proto::transport::{Listener, Security};

use super::Outcome;

/// Binds the address, if one was given.
pub(super) async fn bind(address: Option<&str>, security: &Security) -> Outcome<Option<Listener>> {
    match address {
        Some(address) => Ok(Some(Listener::bind(address, security).await?)),
        None => Ok(None),
    }
}

/// Serves `routes` and the health checks. It returns only if the server fails.
pub(super) async fn serve(
    listener: Option<Listener>,
    routes: impl FnOnce() -> Outcome<Router>,
    is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
) -> Outcome {
    let Some(listener) = listener else { return std::future::pending().await };
    tracing::info!("serving HTTP on {}", listener.url());
    let readiness = async move || {
        if is_ready() { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "not ready\n") }
    };
    Ok(listener.serve(routes()?.route("/healthz", get("ok\n")).route("/readyz", get(readiness))).await?)
}
