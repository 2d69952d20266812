//! Parquet files.

mod conform;
mod read;
#[cfg(test)]
mod tests;
mod write;

use floodmark_dataflow::{Error, Options, Result};
use parquet::basic::Compression;

pub(super) use read::{ParquetPosition, ParquetReader};
pub(super) use write::ParquetPart;

/// Flink's `parquet.*` options.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ParquetOptions {
    compression: Compression,
    /// A row group is held in memory until it has this size.
    row_group_bytes: usize,
}

impl ParquetOptions {
    pub(super) fn take(options: &mut Options) -> Result<Self> {
        for (key, reason) in [
            ("parquet.utc-timezone", "timestamps are never shifted by a machine's zone"),
            ("parquet.write.int64.timestamp", "timestamps are written as INT64"),
        ] {
            if options.flag(key)? == Some(false) {
                return Err(Error::new(format!("'{key}' can only be true: {reason}")));
            }
        }
        let compressions = [
            ("SNAPPY", Compression::SNAPPY),
            ("UNCOMPRESSED", Compression::UNCOMPRESSED),
            ("GZIP", Compression::GZIP(Default::default())),
            ("ZSTD", Compression::ZSTD(Default::default())),
            ("LZ4_RAW", Compression::LZ4_RAW),
        ];
        Ok(Self {
            compression: options.choice("parquet.compression", &compressions)?.unwrap_or(Compression::SNAPPY),
            row_group_bytes: options.size("parquet.block.size")?.map_or(32 << 20, |size| size.min(1 << 30) as usize),
        })
    }
}
