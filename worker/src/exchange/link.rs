//! The gRPC stream from one worker to another, and its two ends.

use std::pin::Pin;
use std::sync::Arc;

use floodmark_dataflow::Result;
use floodmark_dataflow::watermark::Progress;
use floodmark_proto::transport::describe;
use floodmark_proto::v1::exchange_client::ExchangeClient;
use floodmark_proto::v1::exchange_server::Exchange;
use floodmark_proto::v1::{self, Failure, Fault, Frame, frame};
use floodmark_proto::{PROTOCOL, check_protocol};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{ChannelId, Credit, Network};
use crate::Shared;
use crate::attempt::{Attempt, released};
use crate::inbox::{Message, Payload};

const QUEUED_FRAMES: usize = 256;

/// The sending end.
pub(crate) struct Link {
    frames: mpsc::Sender<Frame>,
    unsent: Mutex<Option<mpsc::Receiver<Frame>>>,
}

impl Link {
    pub(super) fn new() -> Self {
        let (frames, unsent) = mpsc::channel(QUEUED_FRAMES);
        Self { frames, unsent: Mutex::new(Some(unsent)) }
    }

    /// Queues a frame, from a task's thread. It waits only while the network does.
    pub fn send(&self, attempt: &Attempt, edge: usize, sender: usize, kind: frame::Kind) -> Result<()> {
        let frame = Frame { edge: edge as u32, sender: sender as u32, kind: Some(kind) };
        let Err(mpsc::error::TrySendError::Full(frame) | mpsc::error::TrySendError::Closed(frame)) =
            self.frames.try_send(frame)
        else {
            return Ok(());
        };
        attempt.runtime.block_on(async {
            tokio::select! {
                Ok(()) = self.frames.send(frame) => Ok(()),
                // A link that has broken has reported that itself.
                () = attempt.released.cancelled() => Err(released()),
            }
        })
    }

    /// Carries the frames to the worker of slot `host`, until the attempt ends.
    pub(super) fn connect(&self, attempt: Arc<Attempt>, host: usize) {
        let Some(frames) = self.unsent.lock().take() else { return };
        tokio::spawn(async move {
            let address = &attempt.order.slots[host];
            if let Some(Err(status)) = attempt.released.run_until_cancelled(carry(&attempt, address, frames)).await {
                let message = format!(
                    "the link from {} to {address} failed: {}",
                    attempt.worker.config.address,
                    describe(&status)
                );
                attempt.fail(Failure::new(Fault::Peer, message));
            }
        });
    }
}

async fn carry(attempt: &Attempt, address: &str, frames: mpsc::Receiver<Frame>) -> Result<(), Status> {
    let slot = attempt.order.own_slots.iter().copied().min().unwrap_or_default();
    let open = frame::Kind::Open(v1::Open { protocol: PROTOCOL, attempt: Some(attempt.id.clone()), slot });
    let frames =
        futures::stream::iter([Frame { kind: Some(open), ..Frame::default() }]).chain(ReceiverStream::new(frames));
    let frames = frames.take_until(attempt.released.clone().cancelled_owned());
    let mut client = ExchangeClient::new(attempt.worker.config.coordinators.dialer.dial(address)?);
    let mut grants = client.link(frames).await?.into_inner();
    while let Some(v1::Grants { grants }) = grants.message().await? {
        for v1::Grant { edge, sender, receiver, bytes } in grants {
            let channel = ChannelId { edge: edge as usize, sender: sender as usize, receiver: receiver as usize };
            let credit = network(attempt)?.outgoing.get(&channel);
            credit.ok_or_else(|| Status::invalid_argument("credit came for an unknown channel"))?.add(bytes);
        }
    }
    Err(Status::unavailable("the other end closed it"))
}

fn network(attempt: &Attempt) -> Result<&Network, Status> {
    attempt
        .deployed
        .get()
        .map(|deployed| &deployed.network)
        .ok_or_else(|| Status::not_found("the job is not deployed here"))
}

/// The receiving end.
pub(crate) struct Service(pub Arc<Shared>);

#[tonic::async_trait]
impl Exchange for Service {
    type LinkStream = Pin<Box<dyn Stream<Item = Result<v1::Grants, Status>> + Send>>;

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let mut frames = request.into_inner();
        let Some(frame::Kind::Open(open)) = frames.message().await?.and_then(|frame| frame.kind) else {
            return Err(Status::invalid_argument("a link must start with an opening frame"));
        };
        check_protocol("calling worker", open.protocol)?;
        // This is what keeps out a worker that was cut off and has come back.
        let attempt = open.attempt.and_then(|id| self.0.attempt(&id));
        let attempt = attempt.ok_or_else(|| Status::not_found("that attempt of the job is not running here"))?;
        let host = open.slot as usize;
        if !network(&attempt)?.links.contains_key(&host) {
            return Err(Status::invalid_argument("the caller has no part in this job"));
        }
        let (answers, outgoing) = mpsc::channel(1);
        tokio::spawn(async move {
            let exchange = async {
                let network = network(&attempt)?;
                tokio::select! {
                    received = receive(network, host, frames) => received,
                    () = async { while answers.send(Ok(network.links[&host].1.take().await)).await.is_ok() {} } => Ok(()),
                }
            };
            if let Some(Err(status)) = attempt.released.run_until_cancelled(exchange).await {
                let _caller_is_gone = attempt.released.run_until_cancelled(answers.send(Err(status))).await;
            }
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(outgoing))))
    }
}

async fn receive(network: &Network, host: usize, mut frames: Streaming<Frame>) -> Result<(), Status> {
    while let Some(Frame { edge, sender, kind }) = frames.message().await? {
        let (edge, sender) = (edge as usize, sender as usize);
        let accepted = network.hosts.get(sender) == Some(&Some(host))
            && match kind {
                Some(frame::Kind::Rows(rows)) => {
                    let (receiver, cost) = (rows.receiver as usize, Credit::cost(rows.ipc.len()));
                    network.deliver(ChannelId { edge, sender, receiver }, Message::Rows(Payload::Remote(rows), cost))
                }
                Some(frame::Kind::Watermark(v1::Watermark { time, idle, trace })) => {
                    network
                        .deliver_to_all(edge, sender, || Message::Progress(Progress { watermark: time, idle }, trace))
                }
                Some(frame::Kind::Barrier(barrier)) => {
                    network.deliver_to_all(edge, sender, || Message::Barrier(barrier.clone()))
                }
                Some(frame::Kind::Open(_)) | None => false,
            };
        if !accepted {
            return Err(Status::invalid_argument("a frame is for an unknown channel, or beyond its credit"));
        }
    }
    Ok(())
}
