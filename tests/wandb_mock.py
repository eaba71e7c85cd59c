"""As much of wandb's server as the real client needs, on loopback."""

import gzip
import json
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.silent:
            self.server.closing.wait()
            return
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        if self.path.endswith("/file_stream"):
            self.server.streamed.append(json.loads(body))
            answer = {}
        elif self.path == "/graphql":
            request = json.loads(body)
            answer = self.answer(request["query"], request.get("variables") or {})
        else:
            answer = {}
        reply = json.dumps(answer).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def answer(self, query, variables):
        if "upsertView" in query:
            if variables["projectName"] == "missing":
                return {"errors": [{"message": "project not found"}]}
            self.server.views.append(variables)
            return {"data": {"upsertView": {"view": {"id": "1", "name": variables["name"]}}}}
        if "RunResumeStatus" in query and self.server.existing:
            counts = dict.fromkeys(("historyLineCount", "eventsLineCount", "logLineCount"), 0)
            bucket = {"id": "1", "name": variables["name"], "historyTail": "[]", "eventsTail": "[]"}
            bucket |= {"config": "{}", "wandbConfig": '{"t": 1}', **counts, **self.server.existing}
            return {"data": {"model": {"id": "1", "name": "llm", "bucket": bucket}}}
        if "upsertBucket" in query:
            self.server.runs.append(variables)
            project = {"id": "1", "name": "llm", "entity": {"id": "1", "name": "team"}}
            bucket = {"id": "1", "name": variables["name"], "project": project}
            return {"data": {"upsertBucket": {"bucket": bucket, "inserted": True}}}
        if "createRunFiles" in query:
            return {"data": {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}}}
        if "viewer" in query:
            return {"data": {"viewer": {"id": "1", "entity": "team", "username": "team"}}}
        return {"data": {}}

    def log_message(self, *_):
        pass


@contextmanager
def serve(monkeypatch, home):
    """Point this process's environment, and so its children's, at a new server."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.runs, server.streamed, server.views = [], [], []
        server.existing = None  # fields of the run that a client will resume
        server.silent, server.closing = False, threading.Event()
        for key in [key for key in os.environ if "WANDB" in key or key.upper().endswith(("_PROXY", "NETRC"))]:
            monkeypatch.delenv(key)
        monkeypatch.setenv("HOME", str(home))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
