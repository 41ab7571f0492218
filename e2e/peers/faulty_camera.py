"""An ONVIF camera with faults that users report. Usage: faulty_camera.py ADDRESS NAME FAULT...

Its login is admin and hunter2. It prints a line for each request, and for each login that it refuses.

token    takes only a UsernameToken, within 5 s of its own clock, which is in 1970
digest   takes only HTTP digest
basic    asks for HTTP Basic
sloppy   sends junk before the status and a body shorter than its length, and has only Media2
old      knows GetCapabilities and not GetServices
leaky    puts its password in its streams' URIs
hung     accepts connections and never answers
moved    redirects every request to port 81
endless  answers without end
"""

import base64
import datetime
import hashlib
import re
import socket
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ADDRESS, NAME, *FAULTS = sys.argv[1:]
PASSWORD = "hunter2"
STARTED = time.monotonic()
MEDIA = "http://www.onvif.org/ver20/media/wsdl" if "sloppy" in FAULTS else "http://www.onvif.org/ver10/media/wsdl"
# Its own URLs name an address that it once had.
STALE = "10.9.9.9"


def envelope(body):
    return f"<s:Envelope><s:Body>{body}</s:Body></s:Envelope>".encode()


def fault(code):
    return f"<s:Fault><s:Code><s:Subcode><s:Value>ter:{code}</s:Value></s:Subcode></s:Code></s:Fault>"


def clock():
    return datetime.datetime.fromtimestamp(3600 + time.monotonic() - STARTED, datetime.UTC)


def element(name, text):
    found = re.search(f"<\\w+:{name}(?: [^>]*)?>([^<]*)<", text)
    return found and found[1]


def is_good_token(request):
    created = element("Created", request)
    proof = hashlib.sha1(base64.b64decode(element("Nonce", request)) + (created + PASSWORD).encode()).digest()
    skew = abs(datetime.datetime.fromisoformat(created) - clock()).total_seconds()
    return skew <= 5 and element("Password", request) == base64.b64encode(proof).decode()


def is_good_digest(header):
    def md5(*parts):
        return hashlib.md5(":".join(parts).encode()).hexdigest()

    field = dict(re.findall(r'(\w+)="?([^",]*)', header))
    secret = md5("admin", "camera", PASSWORD)
    return field["response"] == md5(secret, "n0nce", field["nc"], field["cnonce"], "auth", md5("POST", field["uri"]))


def stream_uri(token):
    if "leaky" not in FAULTS:
        return f"rtsp://{STALE}/{token}"
    if token == "main":
        return f"rtsp://admin:{PASSWORD}@{STALE}/main?channel=1&amp;pwd={PASSWORD}"
    return f"rtsp://{STALE}/user=admin_password={PASSWORD}_stream=1.sdp"


def result(call, request):
    media = f"<tt:XAddr>http://{STALE}/onvif/media</tt:XAddr>"
    if call == "GetSystemDateAndTime":
        parts = zip(["Year", "Month", "Day", "Hour", "Minute", "Second"], clock().timetuple())
        return "<tt:UTCDateTime>" + "".join(f"<tt:{name}>{n}</tt:{name}>" for name, n in parts) + "</tt:UTCDateTime>"
    if call == "GetDeviceInformation":
        return "<tds:Manufacturer>Acme</tds:Manufacturer><tds:SerialNumber>cloned</tds:SerialNumber>"
    if call == "GetServices" and "old" not in FAULTS:
        return f"<tds:Service><tds:Namespace>{MEDIA}</tds:Namespace>{media}</tds:Service>"
    if call == "GetCapabilities":
        return f"<tds:Capabilities><tt:Media>{media}</tt:Media></tds:Capabilities>"
    if call == "GetProfiles" and MEDIA in request:
        return "".join(f'<m:Profiles token="{it}"><tt:Name>{it}</tt:Name></m:Profiles>' for it in ["main", "sub"])
    if call == "GetStreamUri":
        return f"<tt:Uri>{stream_uri(element('ProfileToken', request))}</tt:Uri>"
    return None


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        request = self.rfile.read(int(self.headers["Content-Length"])).decode()
        # Like some cameras, it takes the call from the header alone.
        call = re.search(r'action=".*/(\w+)"', self.headers["Content-Type"])[1]
        print(f"{call} from {self.client_address[0]} at port {self.server.server_port}", flush=True)
        if "hung" in FAULTS:
            threading.Event().wait()
        if "moved" in FAULTS:
            return self.answer(307, "", f"Location: http://{ADDRESS}:81/onvif/device_service\r\n")
        if "endless" in FAULTS:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            while True:
                self.wfile.write(b"<a>" * 10000)
        if call != "GetSystemDateAndTime" and not self.admit(request):
            return None
        body = result(call, request)
        return self.answer(200, body) if body else self.answer(400, fault("ActionNotSupported"))

    def admit(self, request):
        header = self.headers["Authorization"]
        has_token = "UsernameToken" in request
        if "token" in FAULTS:
            is_admitted = has_token and not header and is_good_token(request)
            refusal = (400, fault("NotAuthorized"))
        elif "digest" in FAULTS:
            is_admitted = header and not has_token and is_good_digest(header)
            refusal = (401, "", 'WWW-Authenticate: Digest realm="camera", nonce="n0nce", qop="auth"\r\n')
        else:
            is_admitted = "basic" not in FAULTS
            refusal = (401, "", 'WWW-Authenticate: Basic realm="camera"\r\n')
        if not is_admitted:
            if header or has_token:
                print("refused a login", header or "", flush=True)
            self.answer(*refusal)
        return is_admitted

    def answer(self, status, body, headers=""):
        content = envelope(body)
        junk, excess = ("\r\nok", 20) if "sloppy" in FAULTS else ("", 0)
        head = f"{junk}HTTP/1.1 {status} X\r\n{headers}Content-Length: {len(content) + excess}\r\n\r\n"
        self.wfile.write(head.encode() + content)


def main():
    for port in [80, 81]:
        threading.Thread(target=ThreadingHTTPServer((ADDRESS, port), Handler).serve_forever, daemon=True).start()
    match = envelope(
        f"<d:ProbeMatch><a:Address>urn:uuid:{uuid.uuid4()}</a:Address><d:Types>dn:NetworkVideoTransmitter</d:Types>"
        f"<d:Scopes>onvif://www.onvif.org/name/{NAME}</d:Scopes>"
        f"<d:XAddrs>http://{STALE}/onvif/device_service</d:XAddrs></d:ProbeMatch>"
    )
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.bind(("", 3702))
    membership = socket.inet_aton("239.255.255.250") + socket.inet_aton(ADDRESS)
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    print("started", flush=True)
    while True:
        probe, prober = listener.recvfrom(9000)
        if b">dn:NetworkVideoTransmitter<" in probe:
            listener.sendto(match, prober)


if __name__ == "__main__":
    main()
