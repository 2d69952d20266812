//! From flags to credentials.

use std::path::{Path, PathBuf};

use floodmark_coordinator::EtcdConfig;
use floodmark_proto::transport::{Security, Tls};
use floodmark_storage::Access;

use super::args::{Credentials, Etcd, Paths, Serving};
use super::{Failure, Outcome, absolute, cannot};

fn read(path: &Path) -> Outcome<Vec<u8>> {
    std::fs::read(path).map_err(cannot(format_args!("read {}", path.display())))
}

/// A secret from a file or, failing that, from a flag. An empty variable counts as unset; an empty file is a mistake.
fn secret(given: Option<&String>, file: Option<&PathBuf>) -> Outcome<Option<String>> {
    let Some(file) = file else {
        return Ok(given.map(|given| given.trim().to_owned()).filter(|given| !given.is_empty()));
    };
    match String::from_utf8_lossy(&read(file)?).trim() {
        "" => Err(Failure(format!("{} is empty", file.display()))),
        secret => Ok(Some(secret.to_owned())),
    }
}

fn tls(authority: Option<&PathBuf>, certificate: Option<&PathBuf>, key: Option<&PathBuf>) -> Outcome<Tls> {
    let identity = certificate.zip(key).map(|(certificate, key)| Ok::<_, Failure>((read(certificate)?, read(key)?)));
    let authority = authority.map(|path| read(path)).transpose()?;
    Ok(Tls { authority, identity: identity.transpose()?, ..Tls::default() })
}

impl Credentials {
    pub fn for_dialling(&self) -> Outcome<Security> {
        let tls = tls(self.tls_ca.as_ref(), self.tls_cert.as_ref(), self.tls_key.as_ref())?;
        let tls = Tls { name: self.tls_name.clone(), ..tls };
        Ok(Security { token: secret(self.token.as_ref(), self.token_file.as_ref())?, tls, insecure: false })
    }

    pub fn for_serving(&self, serving: &Serving) -> Outcome<Security> {
        let security = self.for_dialling()?;
        Ok(Security { tls: Tls { mutual: serving.tls_mutual, ..security.tls }, insecure: serving.insecure, ..security })
    }
}

impl Etcd {
    pub fn config(&self) -> Outcome<Option<EtcdConfig>> {
        if self.etcd.is_empty() {
            return Ok(None);
        }
        let password = secret(self.etcd_password.as_ref(), self.etcd_password_file.as_ref())?;
        Ok(Some(EtcdConfig {
            endpoints: self.etcd.clone(),
            prefix: self.etcd_prefix.trim_end_matches('/').to_owned(),
            user: self.etcd_user.clone().map(|name| (name, password.unwrap_or_default())),
            tls: tls(self.etcd_ca.as_ref(), self.etcd_cert.as_ref(), self.etcd_key.as_ref())?,
        }))
    }
}

impl Paths {
    /// `access`, confined to these paths if there are any.
    pub fn confine(&self, access: Access) -> Outcome<Access> {
        let paths = self.allow_path.iter().filter(|path| !path.is_empty()).map(|path| absolute(path));
        Ok(Access { paths: paths.collect::<Outcome<_>>()?, ..access })
    }
}
