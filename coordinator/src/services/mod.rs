//! The coordinator's gRPC services.

mod control;
mod jobs;

type Answers<T> = std::pin::Pin<Box<dyn futures::Stream<Item = Result<T, tonic::Status>> + Send>>;
