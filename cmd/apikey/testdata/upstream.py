"""A service for the tests of "apikey proxy". It listens on the address that it is given."""

import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

released = threading.Event()


class Service(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        if self.path == "/stream":
            self.stream()
            return
        if self.path == "/release":
            released.set()
        body = self.headers.get("Apikey-User", "").encode()
        self.send_response(200)
        self.send_header("Apikey-Spend", "pages=3")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def stream(self):
        """Sends one line at once, and another with a trailer after /release."""
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.send_header("Trailer", "Apikey-Spend")
        self.end_headers()
        self.wfile.write(b"6\r\nfirst\n\r\n")
        released.wait()
        self.wfile.write(b"5\r\nlast\n\r\n0\r\nApikey-Spend: pages=7\r\n\r\n")

    def log_message(self, *args):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64


host, port = sys.argv[1].split(":")
server = Server((host, int(port)), Service)
print("ready", flush=True)
server.serve_forever()
