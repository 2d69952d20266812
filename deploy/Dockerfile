# Build from the root of the checkout: docker build --file deploy/Dockerfile --tag floodmark:local .
# Both bases must be the same release of Debian, since the binary links to its glibc and OpenSSL.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# All but the binary. `--target runtime` stops here, to make a base for a binary that was built elsewhere.
FROM ${RUNTIME_IMAGE} AS runtime
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin floodmark \
    && install --directory --owner floodmark --group floodmark /data
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
EXPOSE 7410 7411 7412
ENTRYPOINT ["floodmark"]
CMD ["--help"]

FROM ${BUILD_IMAGE} AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        build-essential libcurl4-openssl-dev libprotobuf-dev libssl-dev pkg-config protobuf-compiler zlib1g-dev
WORKDIR /source
COPY . .
ARG PROFILE=release
RUN CARGO_INCREMENTAL=0 cargo build --locked --profile "${PROFILE}" --bin floodmark \
    && install --strip target/*/floodmark /floodmark \
    && rm -rf target

FROM runtime
COPY --from=build /floodmark /usr/local/bin/floodmark
