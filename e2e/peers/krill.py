"""A Krill server, written from its documentation. It prints each request, and what credential came with it.

Usage: krill.py ADDRESS INSTALL-ID CERTIFICATE KEY (--api-key KEY | --pin PIN)

With a key it is of the older era, and answers only a probe whose id is new to it. With a PIN it repeats its beacon.
SIGUSR1 adds a node, and SIGUSR2 ends the event streams.
"""

import hashlib
import hmac
import json
import signal
import socket
import ssl
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

GROUP = ("239.255.0.69", 45317)
address, install_id, certificate, key, mode, secret = sys.argv[1:]
session = str(uuid.uuid4())
bearer = hmac.new(b"krill-api-pbkdf2-v1", secret.encode(), hashlib.sha256).hexdigest()
expected = f"Bearer {bearer}" if mode == "--pin" else secret
stream_ends = [0]


def node(name: str, kind: str) -> dict[str, Any]:
    return {"id": name, "host": install_id, "type": {"type": f"krill.zone.shared.KrillApp.{kind}"}, "state": "NONE"}


nodes = [node(install_id, "Server"), node("temperature", "DataPoint")]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        given = self.headers.get("Authorization" if mode == "--pin" else "X-API-Key")
        print(
            f"GET {self.path} with {'nothing' if given is None else 'right' if given == expected else 'wrong'}",
            flush=True,
        )
        self.send_response(200 if self.path == "/trust" or given == expected else 401)
        self.end_headers()
        if self.path == "/trust":
            self.wfile.write(Path(certificate).read_bytes())
        elif given == expected and self.path == "/nodes":
            self.wfile.write(json.dumps(nodes).encode())
        elif given == expected:
            ends, sent = stream_ends[0], len(nodes)
            self.wfile.write(f"data: {json.dumps(nodes[0])}\r\n\r\ndata: not a node\r\n\r\n".encode())
            while stream_ends[0] == ends:
                for new in nodes[sent:]:
                    self.wfile.write(f"data: {json.dumps(new)}\r\n\r\n".encode())
                    sent += 1
                time.sleep(0.05)

    def log_message(self, *_: Any) -> None:
        pass


def beacon() -> bytes:
    wire = {"timestamp": int(time.time() * 1000), "installId": install_id, "host": "pi", "port": 8442}
    if mode == "--pin":
        node_key = hmac.digest(install_id.encode(), bearer.encode(), "sha256")
        token = hmac.digest(node_key, (int(time.time()) // 30).to_bytes(8, "big"), "sha256")[:4].hex()
        wire |= {"platform": "HEADLESS_SERVER", "clusterToken": token}
    return json.dumps({**wire, "sessionId": session}).encode()


server = ThreadingHTTPServer((address, 8442), Handler)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(certificate, key)
server.socket = tls.wrap_socket(server.socket, server_side=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
signal.signal(signal.SIGUSR1, lambda *_: nodes.append(node(f"added-{len(nodes)}", "Trigger")))
signal.signal(signal.SIGUSR2, lambda *_: stream_ends.insert(0, len(stream_ends)))

radio = socket.socket(type=socket.SOCK_DGRAM)
radio.bind(("", GROUP[1]))
radio.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP[0]) + socket.inet_aton(address))
radio.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
radio.sendto(beacon(), GROUP)
print("started", flush=True)
while mode == "--pin":
    time.sleep(1)
    radio.sendto(beacon(), GROUP)
known = {install_id}
while True:
    heard = json.loads(radio.recv(2048))
    if heard["installId"] not in known and "clusterToken" not in heard:
        known.add(heard["installId"])
        radio.sendto(beacon(), GROUP)
