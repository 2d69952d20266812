//! A TCP proxy on loopback, through which a test can break or hold up a link.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Links {
    sockets: Vec<TcpStream>,
    /// After the server has sent these bytes on a connection, nothing more of its gets through there.
    last_words: Option<Vec<u8>>,
    muted: usize,
    /// The start of what clients have sent.
    sent: Vec<u8>,
    bytes_sent: usize,
    is_closed: bool,
}

pub struct Proxy {
    pub address: String,
    links: Arc<Mutex<Links>>,
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), links: Arc::default() };
        let (links, server) = (proxy.links.clone(), server.to_owned());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !links.lock().unwrap().is_closed) {
                let Ok(server) = TcpStream::connect(&server) else { continue };
                let copy = |socket: &TcpStream| socket.try_clone().unwrap();
                links.lock().unwrap().sockets.retain(|socket| socket.peer_addr().is_ok());
                links.lock().unwrap().sockets.extend([copy(&client), copy(&server)]);
                forward(copy(&client), copy(&server), links.clone(), false);
                forward(server, client, links.clone(), true);
            }
        });
        proxy
    }

    /// Breaks all its connections, and lets new ones through whole.
    pub fn cut(&self) {
        let Links { sockets, .. } = std::mem::take(&mut *self.links.lock().unwrap());
        sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    /// Lets nothing more of the server's through on a connection, once it has sent `text` there.
    pub fn mute_after(&self, text: &str) {
        self.links.lock().unwrap().last_words = Some(text.into());
    }

    /// How often clients have sent `text`.
    pub fn count_sent(&self, text: &str) -> usize {
        String::from_utf8_lossy(&self.links.lock().unwrap().sent).matches(text).count()
    }

    /// How much clients have sent.
    pub fn bytes_sent(&self) -> usize {
        self.links.lock().unwrap().bytes_sent
    }

    /// On how many connections the server has been muted.
    pub fn muted(&self) -> usize {
        self.links.lock().unwrap().muted
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
        self.links.lock().unwrap().is_closed = true;
        let _wakes_the_listener = TcpStream::connect(&self.address);
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, links: Arc<Mutex<Links>>, is_server: bool) {
    let _only_for_speed = to.set_nodelay(true);
    std::thread::spawn(move || {
        let (mut buffer, mut is_muted) = (vec![0; 1 << 16], false);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            if is_muted {
                continue;
            }
            if to.write_all(&buffer[..len]).is_err() {
                break;
            }
            let mut links = links.lock().unwrap();
            links.bytes_sent += if is_server { 0 } else { len };
            if !is_server && links.sent.len() < 1 << 20 {
                links.sent.extend(&buffer[..len]);
            }
            is_muted = is_server
                && links
                    .last_words
                    .as_ref()
                    .is_some_and(|words| buffer[..len].windows(words.len()).any(|seen| seen == words));
            links.muted += usize::from(is_muted);
        }
        [from, to].iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    });
}
