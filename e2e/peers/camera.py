"""An ONVIF camera, by ipycam, that streams colour bars and a clock. Usage: camera.py ADDRESS NAME PASSWORD"""

import itertools
import sys

import numpy
from ipycam import CameraConfig, IPCamera, configure_logging

WIDTH = 640
HEIGHT = 360
# Blue, green and red, as OpenCV has them.
COLOURS = list(itertools.product((191, 0), repeat=3))


def main(address: str, name: str, password: str) -> None:
    configure_logging()
    config = CameraConfig(name=name, local_ip=address, username="admin", password=password, hw_accel="cpu")
    config.main_width = WIDTH
    config.main_height = HEIGHT
    config.main_fps = 10
    config.sub_width = WIDTH // 2
    config.sub_height = HEIGHT // 2
    row = numpy.repeat(numpy.array(COLOURS, numpy.uint8), WIDTH // len(COLOURS), axis=0)
    bars = numpy.tile(row, (HEIGHT, 1, 1))

    camera = IPCamera(config)
    if not camera.start():
        sys.exit("the camera cannot start")
    print("started", flush=True)
    # Each call waits for its frame's time.
    while camera.stream(bars.copy()):
        pass


if __name__ == "__main__":
    main(*sys.argv[1:])
