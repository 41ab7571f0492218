"""Cortex's clients, as far as their sockets go, written with pyzmq.

Usage: cortex.py SOCKET publish NODE TOPIC | subscribe TOPIC | ask HEX...
"""

import signal
import sys
import time
from pathlib import Path
from typing import Any

import msgpack
import zmq

context = zmq.Context()
service = context.socket(zmq.REQ)
service.setsockopt(zmq.RCVTIMEO, 30_000)
service.connect(f"ipc://{sys.argv[1]}")


def exchange(request: bytes) -> bytes:
    service.send(request)
    return service.recv()


def ask(**request: Any) -> dict[str, Any]:
    return msgpack.unpackb(exchange(msgpack.packb(request)))


def publish(node: str, topic: str) -> None:
    path = Path(sys.argv[1]).with_name(f"{node}{topic.replace('/', '_')}.sock")
    socket = context.socket(zmq.PUB)
    socket.bind(f"ipc://{path}")
    info = {"name": topic, "address": f"ipc://{path}", "message_type": "Image", "fingerprint": 2**64 - 1}
    print("status", ask(command=1, topic_info=msgpack.packb({**info, "publisher_node": node}))["status"], flush=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(ask(command=2, topic_name=topic)["status"]))
    while True:
        socket.send_multipart([topic.encode(), node.encode(), bytes(300_000)])
        time.sleep(0.05)


def subscribe(topic: str) -> None:
    while "topic_info" not in (found := ask(command=3, topic_name=topic)):
        time.sleep(0.1)
    info = msgpack.unpackb(found["topic_info"])
    print("found", info["address"], info["fingerprint"], flush=True)
    socket = context.socket(zmq.SUB)
    socket.subscribe(topic)
    socket.connect(info["address"])
    while True:
        _, node, image = socket.recv_multipart()
        print(len(image), "bytes from", node.decode(), flush=True)


match sys.argv[2:]:
    case ["publish", node, topic]:
        publish(node, topic)
    case ["subscribe", topic]:
        subscribe(topic)
    case ["ask", *requests]:
        print("\n".join(exchange(bytes.fromhex(request)).hex() for request in requests))
