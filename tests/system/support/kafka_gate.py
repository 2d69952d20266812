"""A door to the test broker. It can close, hold up a commit, and ask for TLS and SASL/PLAIN, which the broker lacks."""

import contextlib
import socket
import ssl
import struct
import threading

METADATA, FIND_COORDINATOR, SASL_HANDSHAKE, API_VERSIONS, END_TXN, SASL_AUTHENTICATE = 3, 10, 17, 18, 26, 36
SASL_AUTHENTICATION_FAILED = 58


def receive(stream):
    (size,) = struct.unpack(">i", stream.read(4))
    return stream.read(size)


def send(connection, frame):
    connection.sendall(struct.pack(">i", len(frame)) + frame)


def string(text):
    return struct.pack(">h", len(text)) + text


def with_sasl(versions):
    """Adds the two SASL calls to a successful ApiVersions response of version 3 or later."""
    calls = [versions[at : at + 7] for at in range(7, 7 * versions[6], 7)]
    rest = versions[7 * versions[6] :]
    calls = [call for call in calls if struct.unpack(">h", call[:2])[0] not in (SASL_HANDSHAKE, SASL_AUTHENTICATE)]
    calls += [struct.pack(">hhhb", SASL_HANDSHAKE, 0, 1, 0), struct.pack(">hhhb", SASL_AUTHENTICATE, 0, 0, 0)]
    return versions[:6] + bytes([len(calls) + 1]) + b"".join(sorted(calls)) + rest


class Gate:
    def __init__(self, broker, certificate=None, key=None, login=None):
        host, port = broker.split(":")
        self.broker, self.login, self.tls = (host, int(port)), login, None
        if certificate:
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.tls.load_cert_chain(certificate, key)
        self.listener = socket.create_server((host, 0))
        self.address = "%s:%d" % self.listener.getsockname()
        self.moment, self.lock, self.is_closed = None, threading.Lock(), False
        self.holding, self.released, self.answered = threading.Event(), threading.Event(), threading.Event()
        threading.Thread(target=self.accept, daemon=True).start()

    def hold_commit(self, moment):
        """Holds the next commit "before" the broker sees it, or "after" the broker has carried it out."""
        for event in (self.holding, self.released, self.answered):
            event.clear()
        self.moment = moment

    def release(self):
        """Lets the commit go on, and waits until the broker has dealt with it."""
        self.released.set()
        assert self.answered.wait(60)

    def accept(self):
        while True:
            threading.Thread(target=self.serve, args=(self.listener.accept()[0],), daemon=True).start()

    def serve(self, client):
        # A connection ends with one of these when either side closes it.
        with contextlib.suppress(OSError, struct.error), socket.create_connection(self.broker) as broker:
            with self.tls.wrap_socket(client, server_side=True) if self.tls else client as client:
                self.relay(client, broker)

    def relay(self, client, broker):
        for connection in (client, broker):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        requests, responses, is_admitted = client.makefile("rb"), broker.makefile("rb"), self.login is None
        while True:
            request = receive(requests)
            call, correlation = struct.unpack(">h", request[:2])[0], request[4:8]
            if self.is_closed:
                return
            if call == SASL_HANDSHAKE:
                send(client, correlation + struct.pack(">hi", 0, 1) + string(b"PLAIN"))
            elif call == SASL_AUTHENTICATE:
                is_admitted = request.endswith("\0{}\0{}".format(*self.login).encode())
                code, message = (0, b"") if is_admitted else (SASL_AUTHENTICATION_FAILED, b"wrong name or password")
                send(client, correlation + struct.pack(">h", code) + string(message) + struct.pack(">i", 0))
            elif is_admitted or call == API_VERSIONS:
                send(client, self.forward(call, request, broker, responses))
            else:
                return

    def forward(self, call, request, broker, responses):
        moment = None
        if call == END_TXN:
            with self.lock:
                moment, self.moment = self.moment, None
        self.pause_if(moment == "before")
        send(broker, request)
        response = receive(responses)
        self.pause_if(moment == "after")
        if moment:
            self.answered.set()
        if call in (METADATA, FIND_COORDINATOR):
            # Clients go wherever these say that the broker is.
            addresses = (self.broker, self.listener.getsockname())
            old, new = (host.encode() + struct.pack(">i", port) for host, port in addresses)
            return response.replace(old, new)
        return with_sasl(response) if call == API_VERSIONS and self.login and response[4:6] == b"\0\0" else response

    def pause_if(self, is_due):
        if is_due:
            self.holding.set()
            self.released.wait()
