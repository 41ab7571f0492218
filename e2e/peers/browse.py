"""Browses with python-zeroconf, and prints each instance that comes or goes. Usage: browse.py ADDRESS TYPE"""

import signal
import sys

from zeroconf import ServiceBrowser, ServiceStateChange, Zeroconf


def report(zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange) -> None:
    instance = name.removesuffix(f".{service_type}")
    if state_change is ServiceStateChange.Removed:
        print(f"lost {instance}", flush=True)
    elif info := zeroconf.get_service_info(service_type, name):
        addresses, priority = ",".join(info.parsed_addresses()), info.properties.get(b"pri") or b""
        print(f"found {instance} at {addresses}:{info.port} with pri={priority.decode()}", flush=True)


ServiceBrowser(Zeroconf(interfaces=[sys.argv[1]]), f"{sys.argv[2]}.local.", handlers=[report])
signal.pause()
