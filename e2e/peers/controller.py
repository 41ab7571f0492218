"""A Constellation controller that prints each change in the satellites that it can command.

Usage: controller.py GROUP [SATELLITE]. With a satellite's name, it initializes that one once it has found it.
"""

import sys
import time
from importlib.metadata import version

from constellation.core.controller import BaseController
from constellation.core.logging import setup_cli_logging

setup_cli_logging("WARNING")
is_old = version("ConstellationDAQ").startswith("0.")
controller = BaseController(name="ctl", group=sys.argv[1], interface="*" if is_old else None)
shown: list[str] | None = None
while True:
    names = sorted(name.lower() for name in controller.constellation.satellites)
    if names != shown:
        print(f"satellites: {names}", flush=True)
        if sys.argv[2:] and sys.argv[2].lower() in names:
            controller.constellation.initialize({})
        shown = names
    time.sleep(0.05)
