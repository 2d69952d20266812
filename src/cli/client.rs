//! Calls to the leading coordinator, which outwait an election.

use std::time::Duration;

use floodmark_proto::MAX_MESSAGE_BYTES;
use floodmark_proto::transport::{Channel, Coordinators, Dialer};
use floodmark_proto::v1::jobs_client::JobsClient;
use floodmark_proto::v1::{JobRequest, JobStatus};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Response, Status};

use super::Outcome;
use super::args::Remote;

const CALL_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// How long to go on trying when nothing listens, and when a coordinator is known to be or to have been there.
const PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE_FOR_A_LEADER: Duration = Duration::from_secs(60);

pub(super) struct Client(pub Coordinators);

impl Client {
    pub fn new(remote: &Remote) -> Outcome<Self> {
        Ok(Self(Coordinators {
            dialer: Dialer::Network(remote.credentials.for_dialling()?),
            addresses: remote.coordinator.clone(),
        }))
    }

    /// Makes a call with `request`, such as `client.call(request, async |mut jobs, r| jobs.cancel(r).await)`.
    pub async fn call<R: Clone, T, F>(&self, request: R, call: impl Fn(JobsClient<Channel>, R) -> F) -> Outcome<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.call_within(PATIENCE, request, call).await
    }

    async fn call_within<R: Clone, T, F>(
        &self,
        mut patience: Duration,
        request: R,
        call: impl Fn(JobsClient<Channel>, R) -> F,
    ) -> Outcome<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let started_at = Instant::now();
        let call =
            |channel| call(JobsClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES), request.clone());
        loop {
            let tried_at = Instant::now();
            let status = match self.0.call(CALL_TIMEOUT, call).await {
                Ok(answer) => return Ok(answer.into_inner()),
                Err(status) => status,
            };
            if Coordinators::is_electing(&status) || tried_at.elapsed() >= CALL_TIMEOUT {
                patience = PATIENCE_FOR_A_LEADER;
            }
            if !Coordinators::is_passing(&status) || started_at.elapsed() > patience {
                return Err(status.into());
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Shows each status of a job to `is_done`, across changes of leader, until that is satisfied or the job has ended.
    pub async fn watch(&self, id: &str, mut is_done: impl FnMut(&JobStatus) -> bool) -> Outcome<JobStatus> {
        loop {
            let request = JobRequest { id: id.to_owned() };
            let mut statuses =
                self.call_within(PATIENCE_FOR_A_LEADER, request, async |mut jobs, r| jobs.watch_job(r).await).await?;
            while let Ok(Ok(Some(status))) = timeout(CALL_TIMEOUT, statuses.message()).await {
                if is_done(&status) || status.state().has_ended() {
                    return Ok(status);
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
