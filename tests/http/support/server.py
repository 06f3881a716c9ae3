"""A web server for tests, which serves a folder on loopback and fails as it is told to.

With --s3, the folder's subfolders are buckets, and requests must be signed; see s3.py.

It reads the file of --faults at each request. A line there is a rule, in a shell's words:

    [CONDITION=VALUE]... ACTION[=VALUE]...

Every rule whose conditions hold adds its actions, and the later of two equal actions wins.

Conditions
    path=TEXT       the path and the query contain TEXT
    at=OFFSET       the range includes this byte
    older=N         the connection is one of the first N
    newer=N         it is not
    times=N         the rule has been applied fewer than N times since the file was written
    chance=P        a seeded random number is below P

Actions
    status=N        answer with this status, and an error's body
    code=NAME       the S3 error code in that body
    redirect=URL    answer with 302, or with status, and this Location
    header=NAME:V   set a header; without a value, drop it. extra=NAME:V adds a second one
    delay=SECONDS   before the answer
    gather=N        answer only once N requests have been waiting at one time
    hang            never answer, unless there is a status
    reset           reset the connection instead of answering
    raw=TEXT        send only this
    interim         send 100 and 103 first
    padding=N       add N bytes of headers; with wide, in one line
    careless        ignore If-Match and If-Unmodified-Since
    weak            mark the ETag as weak
    whole           ignore Range
    shift=N         send the range that lies N bytes further on
    most=N          send a range of at most N bytes
    more=N          send a range that is N bytes longer
    multipart       send the range as multipart/byteranges
    chunked         send the body in chunks, with no Content-Length
    surplus=N       send N bytes more than the headers say; best with chunked
    spoil           send wrong bytes
    cut             send half of the body and close the connection; chunks end there properly
    stall           send half of the body, and then nothing
    endless         send a body that never ends
    login=USER:PW   demand Basic authentication
    limit=N         answer with 503 while N other requests are being served
    tunnel=PORT     as a proxy, connect a CONNECT to this port on loopback

Each request is logged as one line: its number, its connection's number, the time, the method, the
target, and every header as NAME=VALUE, with the name in lower case.
"""

import argparse
import base64
import contextlib
import itertools
import os
import random
import re
import select
import shlex
import socket
import socketserver
import ssl
import struct
import threading
import time
from dataclasses import dataclass, field
from email.utils import formatdate, parsedate_to_datetime
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import unquote, urlsplit

CONDITIONS = ("path", "at", "older", "newer", "times", "chance")
LOOPBACK = "127.0.0.1"


@dataclass
class Reply:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""


class Faults:
    """The rules in a file."""

    def __init__(self, path, seed):
        self.path = path
        self.random = random.Random(seed)
        self.lock = threading.Lock()
        self.written = None
        self.rules = []

    def load(self):
        try:
            with open(self.path, encoding="utf-8") as file:
                written = (os.fstat(file.fileno()).st_ctime_ns, file.read())
        except FileNotFoundError:
            written = (0, "")
        if written != self.written:
            self.written = written
            self.rules = [
                [word.partition("=")[::2] for word in shlex.split(line)]
                for line in written[1].split("\n")
            ]
            self.uses = [0] * len(self.rules)

    def applies(self, index, request):
        rule = dict(self.rules[index])
        span = request.span
        return (
            rule.get("path", "") in request.target
            and request.connection_number > int(rule.get("newer", 0))
            and ("older" not in rule or request.connection_number <= int(rule["older"]))
            and ("at" not in rule or (span and span[0] <= int(rule["at"]) <= span[1]))
            and ("times" not in rule or self.uses[index] < int(rule["times"]))
            and ("chance" not in rule or self.random.random() < float(rule["chance"]))
        )

    def actions(self, request):
        """Returns the pairs of action and value for a request."""
        found = []
        with self.lock:
            self.load()
            for index, rule in enumerate(self.rules):
                if self.applies(index, request):
                    self.uses[index] += 1
                    found += [pair for pair in rule if pair[0] not in CONDITIONS]
        return found


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.connection_number = next(self.server.connections)

    def log_message(self, *_):
        pass

    def record(self):
        words = [next(self.server.requests), self.connection_number, f"{time.time():.3f}"]
        words += [self.command, self.target]
        words += [f"{name.lower()}={value}" for name, value in self.headers.items()]
        os.write(self.server.log, (" ".join(map(str, words)) + "\n").encode("latin-1"))

    def serve(self):
        # The base class merges the slashes at the start of a path.
        self.target = self.requestline.split()[1]
        match = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        self.span = match and (int(match[1]), int(match[2] or 2**63))
        self.pairs = self.server.faults.actions(self)
        self.fault = dict(self.pairs)
        self.payload = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.record()
        if self.break_connection():
            self.close_connection = True
            return
        with self.server.occupied(int(self.fault.get("limit", 2**31))) as admitted:
            if admitted:
                self.server.gather(int(self.fault.get("gather", 0)))
                time.sleep(float(self.fault.get("delay", 0)))
        self.send(self.choose_reply() if admitted else self.error(503, "SlowDown"))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_CONNECT = serve

    def break_connection(self):
        """Returns True if the request gets no answer of the usual kind."""
        if "hang" in self.fault and "status" not in self.fault:
            self.rfile.read()
        elif "reset" in self.fault:
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            os.close(self.connection.detach())
        elif "raw" in self.fault:
            self.wfile.write(self.fault["raw"].encode() + b"\r\n\r\n")
        elif "tunnel" in self.fault:
            self.tunnel(int(self.fault["tunnel"]))
        else:
            return False
        return True

    def tunnel(self, port):
        """Its headers are such as would spoil the answer that follows, if they were believed."""
        self.wfile.write(b'HTTP/1.1 200 OK\r\nETag: "proxy"\r\nContent-Range: bytes 0-0/1\r\n\r\n')
        with socket.create_connection((LOOPBACK, port)) as far:
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            peers = {far: self.connection, self.connection: far}
            while True:
                for source in select.select(list(peers), [], [])[0]:
                    if not (data := source.recv(65536)):
                        return
                    peers[source].sendall(data)

    def error(self, status, code, details=""):
        """Like S3's, it quotes the request, secrets and all."""
        quoted = f"{self.target} {self.headers.get('x-amz-security-token', '')}"
        body = f"<Error><Code>{code}</Code>{details}<Message>{quoted}</Message></Error>"
        return Reply(status, {"Content-Type": "application/xml"}, body.encode("latin-1"))

    def choose_reply(self):
        login = base64.b64encode(self.fault.get("login", "").encode()).decode()
        if login and self.headers.get("Authorization") != f"Basic {login}":
            return Reply(401, {"WWW-Authenticate": 'Basic realm="test"'})
        if "redirect" in self.fault:
            location = self.fault["redirect"].encode().decode("latin-1")
            return Reply(int(self.fault.get("status", 302)), {"Location": location}, b"moved")
        if "status" in self.fault:
            return self.error(int(self.fault["status"]), self.fault.get("code", "Injected"))
        if self.server.s3:
            return self.server.s3.serve(self)
        path = (self.server.root / unquote(urlsplit(self.target).path).lstrip("/")).resolve()
        if self.server.root in path.parents and path.is_file():
            return self.read(path)
        return self.error(404, "NotFound")

    def fails_condition(self, etag, modified):
        if "careless" in self.fault:
            return False
        if "If-Match" in self.headers:
            return etag.startswith("W/") or self.headers["If-Match"] != etag
        since = self.headers.get("If-Unmodified-Since")
        return since is not None and int(modified) > parsedate_to_datetime(since).timestamp()

    def read(self, path):
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            size = status.st_size
            etag = f'{"W/" if "weak" in self.fault else ""}"{status.st_mtime_ns:x}-{size:x}"'
            headers = {"ETag": etag, "Last-Modified": formatdate(status.st_mtime, usegmt=True)}
            if self.fails_condition(etag, status.st_mtime):
                return self.error(412, "PreconditionFailed")
            if not self.span or "whole" in self.fault:
                return Reply(200, headers, file.read())
            first, last = (end + int(self.fault.get("shift", 0)) for end in self.span)
            if first >= size:
                return self.error(416, "InvalidRange")
            last += int(self.fault.get("more", 0))
            last = min(last, size - 1, first + int(self.fault.get("most", size)) - 1)
            body = os.pread(file.fileno(), last - first + 1, first)
        span = f"bytes {first}-{last}/{size}"
        if "multipart" in self.fault:
            headers["Content-Type"] = "multipart/byteranges; boundary=B"
            body = f"--B\r\nContent-Range: {span}\r\n\r\n".encode() + body + b"\r\n--B--\r\n"
            return Reply(206, headers, body)
        return Reply(206, headers | {"Content-Range": span}, body)

    def header_lines(self, reply):
        headers = {"Date": formatdate(usegmt=True)} | reply.headers
        if "chunked" in self.fault:
            headers["Transfer-Encoding"] = "chunked"
        elif "endless" not in self.fault:
            headers["Content-Length"] = len(reply.body)
        headers |= dict(text.split(":", 1) for action, text in self.pairs if action == "header")
        lines = [f"{name}: {value}" for name, value in headers.items() if value != ""]
        lines += [text for action, text in self.pairs if action == "extra"]
        padding = int(self.fault.get("padding", 0))
        width = padding if "wide" in self.fault else 1000
        return lines + [f"X-Padding: {'x' * width}"] * (padding // width)

    def send(self, reply):
        if "interim" in self.fault:
            self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self.wfile.write(b'HTTP/1.1 103 Early Hints\r\nETag: "hint"\r\n\r\n')
        lines = [f"HTTP/1.1 {reply.status} Test", *self.header_lines(reply), "", ""]
        self.wfile.write("\r\n".join(lines).encode("latin-1"))
        if self.command != "HEAD":
            self.send_body(reply.body + b"+" * int(self.fault.get("surplus", 0)))

    def send_body(self, body):
        if "spoil" in self.fault:
            body = b"?" * len(body)
        if "cut" in self.fault or "stall" in self.fault:
            body = body[: len(body) // 2]
            self.close_connection = True
        if "chunked" in self.fault:
            chunks = [body[start : start + 5000] for start in range(0, len(body), 5000)] + [b""]
            body = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
        self.wfile.write(body)
        while "endless" in self.fault:
            self.wfile.write(bytes(65536))
        if "stall" in self.fault:
            self.rfile.read()


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, options):
        super().__init__((LOOPBACK, options.port), Handler)
        self.root = options.root.resolve()
        self.faults = Faults(options.faults, options.seed)
        self.log = os.open(options.log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        self.requests = itertools.count(1)
        self.connections = itertools.count(1)
        self.changed = threading.Condition()
        self.serving = self.most_serving = 0
        self.s3 = self.tls = None
        if options.s3:
            from s3 import S3  # botocore takes long to load

            self.s3 = S3(self.root, options.keys, options.region, Reply)
        if options.certificate:
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.tls.load_cert_chain(options.certificate)

    def finish_request(self, request, client_address):
        with contextlib.suppress(OSError):  # the client has left
            if self.tls:
                request = self.tls.wrap_socket(request, server_side=True)
            with request:
                super().finish_request(request, client_address)

    @contextlib.contextmanager
    def occupied(self, limit):
        """Counts a request as being served, unless there are too many. Yields whether it is."""
        with self.changed:
            admitted = self.serving < limit
            self.serving += admitted
            self.most_serving = max(self.most_serving, self.serving)
            self.changed.notify_all()
        try:
            yield admitted
        finally:
            with self.changed:
                self.serving -= admitted

    def gather(self, count):
        with self.changed:
            self.changed.wait_for(lambda: self.most_serving >= count)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", type=Path, required=True, help="the folder to serve")
    parser.add_argument(
        "--port-file", type=Path, required=True, help="gets the port once it listens"
    )
    parser.add_argument("--port", type=int, default=0, help="for a restart; default: a free one")
    parser.add_argument("--faults", default=os.devnull, help="the file of rules")
    parser.add_argument("--log", default=os.devnull, help="gets a line for each request")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--certificate", help="speak TLS, with this key and certificate")
    parser.add_argument("--s3", action="store_true")
    parser.add_argument("--keys", type=Path, help="for S3: lines of ACCESS-KEY SECRET-KEY [TOKEN]")
    parser.add_argument("--region", default="us-east-1")
    options = parser.parse_args()
    with Server(options) as server:
        options.port_file.write_text(f"{server.server_address[1]}\n")
        server.serve_forever()


if __name__ == "__main__":
    main()
