//! Certificates.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::TransportError;

/// A process's certificates, in PEM. The default is plain text.
#[derive(Clone, Default)]
pub struct Tls {
    /// The authority that peers' certificates must come from. With it, this process dials with TLS.
    pub authority: Option<Vec<u8>>,
    /// Its own certificate chain and private key. With them, it serves TLS, and shows them when it dials.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    /// Whether callers must show a certificate too.
    pub mutual: bool,
    /// The name that a dialled peer's certificate must have, in place of the host that was dialled.
    pub name: Option<String>,
}

impl Tls {
    /// The settings for dialling, or `None` for plain text.
    pub fn client(&self) -> Option<ClientTlsConfig> {
        let mut config = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(self.authority.as_ref()?));
        if let Some(name) = &self.name {
            config = config.domain_name(name);
        }
        Some(match &self.identity {
            Some((chain, key)) => config.identity(Identity::from_pem(chain, key)),
            None => config,
        })
    }

    pub(super) fn acceptor(&self) -> Result<Option<tokio_rustls::TlsAcceptor>, TransportError> {
        let config = match &self.identity {
            Some((chain, key)) => self.server(chain, key),
            None if self.mutual => Err("mutual TLS needs --tls-cert and --tls-key".into()),
            None => return Ok(None),
        };
        config
            .map(|config| Some(Arc::new(config).into()))
            .map_err(|cause| TransportError(format!("cannot set up TLS: {cause}")))
    }

    fn server(&self, chain: &[u8], key: &[u8]) -> Result<ServerConfig, tower::BoxError> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let builder = if self.mutual {
            let mut roots = RootCertStore::empty();
            for certificate in
                CertificateDer::pem_slice_iter(self.authority.as_ref().ok_or("mutual TLS needs --tls-ca")?)
            {
                roots.add(certificate?)?;
            }
            // Health probes have no certificate. The guard turns away every other caller that has none.
            builder.with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
                    .allow_unauthenticated()
                    .build()?,
            )
        } else {
            builder.with_no_client_auth()
        };
        let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>()?;
        let mut config = builder.with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(config)
    }
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "the alternative, aws-lc, would double the C code to build")]
    Arc::new(rustls::crypto::ring::default_provider())
}
