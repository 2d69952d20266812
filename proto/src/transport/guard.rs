//! The one check that every request passes, gRPC or HTTP.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use http::StatusCode;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use subtle::ConstantTimeEq;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use super::Security;

const OPEN_PATHS: [&str; 4] = ["/healthz", "/readyz", "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"];

pub(super) async fn guard(State(security): State<Arc<Security>>, request: Request, next: Next) -> Response {
    let Some(reason) = refusal(&security, &request) else { return next.run(request).await };
    if request.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        return tonic::Status::unauthenticated(reason).into_http();
    }
    (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, r#"Basic realm="Floodmark""#)], reason).into_response()
}

fn refusal(security: &Security, request: &Request) -> Option<&'static str> {
    if OPEN_PATHS.contains(&request.uri().path()) {
        return None;
    }
    let certificates =
        request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>().and_then(TlsConnectInfo::peer_certs);
    if security.tls.mutual && certificates.is_none() {
        return Some("a client certificate is needed; give --tls-cert and --tls-key");
    }
    let expected = security.token.as_ref()?;
    match offered_token(request) {
        None => Some("a token is needed; set FLOODMARK_TOKEN or give --token-file"),
        Some(token) => bool::from(token.ct_ne(expected.as_bytes())).then_some("the token is wrong"),
    }
}

/// A bearer token or, since that is what a browser can ask its user for, the password of basic authentication.
fn offered_token(request: &Request) -> Option<Vec<u8>> {
    let (scheme, value) = request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return scheme.eq_ignore_ascii_case("bearer").then(|| value.into());
    }
    let pair = base64::engine::general_purpose::STANDARD.decode(value).ok()?;
    pair.splitn(2, |byte| *byte == b':').nth(1).map(Into::into)
}
