"""Publishes one DNS-SD instance until SIGTERM. Usage: publish.py ADDRESS INSTANCE TYPE PORT"""

import signal
import sys

from zeroconf import ServiceInfo, Zeroconf


def main(address: str, instance: str, kind: str, port: str) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    responder = Zeroconf(interfaces=[address])
    service = ServiceInfo(
        f"{kind}.local.",
        f"{instance}.{kind}.local.",
        port=int(port),
        properties={"api_ver": "v1.3"},
        server=f"host-{address.replace('.', '-')}.local.",
        parsed_addresses=[address],
    )
    responder.register_service(service)
    print("published", flush=True)
    signal.sigwait([signal.SIGTERM])
    responder.unregister_service(service)
    responder.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
