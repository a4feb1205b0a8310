"""Enough of the Hub's HTTP interface, on loopback, for the real client to push and pull a model."""

import base64
import hashlib
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

COMMIT = "1" * 40


class StandInHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files = {}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        repo = f"{self.server.url}/user/repo"
        if "/preupload/" in self.path:
            files = [f | {"uploadMode": "regular", "shouldIgnore": False} for f in json.loads(body)["files"]]
            self.reply(json.dumps({"files": files}).encode())
        elif "/commit/" in self.path:
            for operation in map(json.loads, body.splitlines()):
                if operation["key"] == "file":
                    self.server.files[operation["value"]["path"]] = base64.b64decode(
                        operation["value"]["content"]
                    )
            self.reply(json.dumps({"commitUrl": f"{repo}/commit/{COMMIT}", "commitOid": COMMIT}).encode())
        else:
            self.reply(json.dumps({"url": repo}).encode())

    def do_GET(self):
        name = re.sub(r".*/resolve/[^/]+/", "", self.path)
        if name in self.server.files:
            self.reply(self.server.files[name])
        else:
            self.reply(b"", 404, {"X-Error-Code": "EntryNotFound"})

    do_HEAD = do_GET

    def reply(self, body, status=200, headers=None):
        self.send_response(status)
        usual = {"Content-Length": len(body), "ETag": hashlib.sha1(body).hexdigest(), "X-Repo-Commit": COMMIT}
        for name, value in (usual | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *args):
        pass
