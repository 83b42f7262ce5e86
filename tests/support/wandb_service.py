"""A stand-in for W&B's service on loopback, with the replies that the real client needs."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PROJECT = {"id": "p1", "entity": {"id": "e1", "name": "team"}}


class Service(ThreadingHTTPServer):
    """``fails`` is None, "always" or "streams": the part that answers with an error."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Request)
        self.url, self.fails, self.requests = f"http://127.0.0.1:{self.server_port}", None, 0
        self.runs, self.lines = defaultdict(dict), defaultdict(dict)
        self.deleted, self.views = set(), {}
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def history(self, run_id):
        return [json.loads(line) for _, line in sorted(self.lines[run_id].items())]

    def handle_error(self, *args):
        pass  # a client that hung up

    def stream(self, run_id, message):
        if part := message.get("files", {}).get("wandb-history.jsonl"):
            self.lines[run_id].update(enumerate(part["content"], part["offset"]))
        if message.get("complete"):
            self.runs[run_id]["exit"] = message["exitcode"]
        return {}

    def on_UpsertBucket(self, given):
        run_id = given.get("name") or given["id"]
        if run_id in self.deleted:
            raise LookupError(f"run {run_id} was previously created and deleted; try a new run id")
        run = self.runs[run_id]
        run.update({key: value for key, value in given.items() if value})
        project = {**PROJECT, "name": run.get("project")}
        bucket = {"id": run_id, "name": run_id, "project": project}
        return {"upsertBucket": {"bucket": bucket, "inserted": True}}

    def on_RunResumeStatus(self, given):
        if (run_id := given["name"]) not in self.runs or run_id in self.deleted:
            return {"model": None}
        history = self.history(run_id)
        bucket = {
            **{"id": run_id, "name": run_id, "config": self.runs[run_id]["config"]},
            **{"historyLineCount": len(history), "logLineCount": 0, "eventsLineCount": 0},
            **{"historyTail": json.dumps([json.dumps(row) for row in history[-1:]])},
            **{"eventsTail": "[]", "summaryMetrics": "{}", "wandbConfig": '{"t": {}}'},
        }
        return {"model": {**PROJECT, "name": given["project"], "bucket": bucket}}

    def on_CreateRunFiles(self, given):
        files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
        return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}

    def on_UpsertView2(self, given):
        view_id = given.get("id") or f"view{len(self.views)}"
        self.views[view_id] = {**given, "id": view_id}
        return {"upsertView": {"view": {"id": view_id, "name": given["name"]}}}

    def on_View(self, given):
        wanted = given["projectName"], given["viewName"]
        found = [v for v in self.views.values() if (v["projectName"], v["name"]) == wanted]
        return {"project": {"allViews": {"edges": [{"node": view} for view in found]}}}

    def on_anything_else(self, given):
        viewer = dict.fromkeys(("id", "name", "username", "entity"), "team")
        viewer |= {"email": None, "admin": False, "flags": "{}", "deletedAt": None}
        return {"viewer": {**viewer, "teams": {"edges": []}}, "serverInfo": {"features": []}}


class _Request(BaseHTTPRequestHandler):
    def do_PUT(self):
        self._read()
        self._reply(200, {})

    def do_POST(self):
        service, message = self.server, json.loads(self._read())
        service.requests += 1
        stream = re.search(r"([^/]+)/file_stream$", self.path)
        if service.fails == "always" or (stream and service.fails == "streams"):
            return self._reply(503, {})
        if stream:
            return self._reply(200, service.stream(stream[1], message))
        operation = re.search(r"(?:query|mutation)\s*(\w*)", message["query"])[1]
        answer = getattr(service, f"on_{operation}", service.on_anything_else)
        try:
            self._reply(200, {"data": answer(message.get("variables"))})
        except LookupError as error:
            self._reply(409, {"errors": [{"message": str(error)}]})

    def _read(self):
        if self.headers["Transfer-Encoding"] == "chunked":
            data = b""
            while size := int(self.rfile.readline(), 16):
                data += self.rfile.read(size + 2)[:size]
            self.rfile.readline()
        else:
            data = self.rfile.read(int(self.headers["Content-Length"] or 0))
        return gzip.decompress(data) if self.headers["Content-Encoding"] == "gzip" else data

    def _reply(self, status, content):
        data = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *args):
        pass
