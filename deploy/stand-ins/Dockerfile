# Images that stand in for the published ones, so that deploy/test needs no registry. `build` makes the context.
FROM floodmark-stand-in/debian AS etcd
RUN apt-get update && apt-get install --yes --no-install-recommends etcd-server libpython3.11 kcat \
    && rm -rf /var/lib/etcd

FROM etcd AS jaeger
COPY rotel-agent /usr/local/bin/
USER 10001
ENTRYPOINT ["rotel-agent", "start", "--otlp-http-endpoint=0.0.0.0:4318", "--exporter=blackhole", \
    "--debug-log=traces", "--debug-log-verbosity=detailed"]

FROM etcd AS kafka
COPY noida-db /usr/local/bin/
# It has one listener, and advertises the address that it binds.
ENTRYPOINT ["bash", "-c", "exec noida-db start --only kafka --host $(hostname -i) --kafka-port 19092 --data-dir /kafka"]
