"""A small W&B server on loopback, for the real client to talk to."""

import gzip
import json
import re
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class StoredRun:
    fields: dict = field(default_factory=dict)
    history: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)
    exit_code: int | None = None

    @property
    def config(self):
        return {k: v["value"] for k, v in json.loads(self.fields["config"]).items()}

    def values(self, key):
        return [row[key] for row in self.history if key in row]


class Server(ThreadingHTTPServer):
    """Keeps what it is sent. `delete`, `refuses_*` and `hangs` make it misbehave."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.closing = threading.Event()
        self.reset()

    def reset(self):
        self.runs = defaultdict(StoredRun)
        self.artifacts, self.uploads, self.deleted = {}, {}, set()
        self.refuses_data = self.refuses_artifacts = self.hangs = False
        self.sweep, self.commands, self.calls = {}, [], []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        pass  # a client that was ended in the middle of a request

    def environment(self):
        """Variables that send the client here. As its proxy, we also get all other requests."""
        proxies = dict.fromkeys(
            ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"), self.url
        )
        return proxies | {
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
            "WANDB_BASE_URL": self.url,
            "WANDB_API_KEY": "0" * 40,
            "WANDB_X_FILE_STREAM_TRANSMIT_INTERVAL": "0.2",
            "WANDB_MODE": "online",
            "WANDB_ERROR_REPORTING": "false",
        }

    def delete(self, name):
        del self.runs[name]
        self.deleted.add(name)

    def stream(self, name, body):
        if self.refuses_data:
            return 403, {"error": "storage quota exceeded"}
        run, files = self.runs[name], body.get("files", {})
        if history := files.get("wandb-history.jsonl"):
            run.history[history["offset"] :] = map(json.loads, history["content"])
        if summary := files.get("wandb-summary.json"):
            run.summary = json.loads(summary["content"][-1])
        if body.get("complete"):
            run.exit_code = body["exitcode"]
        return 200, {"exitcode": None, "limits": {}}

    def graphql(self, body):
        operation = re.search(r"(?:query|mutation)\s+(\w+)", body["query"])[1]
        self.calls.append(operation)
        given = body.get("variables") or {}
        if operation == "UpsertBucket" and given.get("name") in self.deleted:
            said = f"run {given['name']} was previously created and deleted; try a new run id"
            return 409, {"errors": [{"message": said}]}
        if operation == "CreateArtifact" and self.refuses_artifacts:
            return 403, {"errors": [{"message": "storage quota exceeded"}]}
        return 200, {"data": getattr(self, f"_{operation}", lambda given: {})(given)}

    def _Viewer(self, given):
        return {"viewer": {"id": "u", "entity": "lab", "username": "lab", "flags": "{}"}}

    def _GetViewer(self, given):
        unset = dict.fromkeys(["email", "admin", "deletedAt", "apiKeys", "teams"])
        return {"viewer": self._Viewer(given)["viewer"] | {"name": "lab"} | unset}

    def _UpsertBucket(self, given):
        name = given.get("name") or given["id"]
        fields = self.runs[name].fields
        fields |= {key: value for key, value in given.items() if value is not None}
        project = {"id": "p", "name": fields.get("project"), "entity": {"id": "e", "name": "lab"}}
        bucket = {"id": name, "name": name, "displayName": fields.get("displayName")}
        bucket |= {"project": project, "historyLineCount": len(self.runs[name].history)}
        return {"upsertBucket": {"bucket": bucket, "inserted": True}}

    def _RunResumeStatus(self, given):
        bucket = None
        if run := self.runs.get(given["name"]):
            bucket = {
                "id": given["name"],
                "name": given["name"],
                "summaryMetrics": json.dumps(run.summary),
                "historyLineCount": len(run.history),
                "historyTail": json.dumps([json.dumps(row) for row in run.history[-1:]]),
                "eventsLineCount": 0,
                "eventsTail": "[]",
                "logLineCount": 0,
                "config": run.fields["config"],
                "tags": run.fields.get("tags"),
                "wandbConfig": '{"t": 1}',
            }
        return {"model": {"id": "p", "name": given["project"], "bucket": bucket}}

    def _CreateRunFiles(self, given):
        files = [{"name": n, "uploadUrl": f"{self.url}/upload/{n}"} for n in given["files"]]
        return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}

    def _ArtifactType(self, given):
        return {"project": {"artifact": None}}

    def _CreateArtifact(self, given):
        name = given["input"]["artifactCollectionName"]
        self.artifacts[name] = {"type": given["input"]["artifactTypeName"], "committed": False}
        artifact = {"id": name, "state": "PENDING", "artifactSequence": {"latestArtifact": None}}
        return {"createArtifact": {"artifact": artifact}}

    def _CreateArtifactManifest(self, given):
        file = {"id": "f", "uploadUrl": f"{self.url}/upload/manifest", "uploadHeaders": []}
        return {"createArtifactManifest": {"artifactManifest": {"id": "m", "file": file}}}

    def _CreateArtifactFiles(self, given):
        nodes = [
            {
                "uploadUrl": f"{self.url}/upload/{file['artifactID']}/{file['name']}",
                "uploadHeaders": [],
                "artifact": {"id": file["artifactID"]},
            }
            for file in given["input"]["artifactFiles"]
        ]
        return {"createArtifactFiles": {"files": {"edges": [{"node": node} for node in nodes]}}}

    def _CommitArtifact(self, given):
        self.artifacts[given["artifactID"]]["committed"] = True
        return {"commitArtifact": {"artifact": {"id": given["artifactID"], "digest": "d"}}}

    def _SweepWithRuns(self, given):
        return {"project": {"sweep": {"config": json.dumps(self.sweep), "runs": {"edges": []}}}}

    def _CreateAgent(self, given):
        return {"createAgent": {"agent": {"id": "agent"}}}

    def _Heartbeat(self, given):
        commands, self.commands = self.commands[:1], self.commands[1:]
        return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def _body(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def _answer(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        body = self._body()
        if self.server.hangs:
            self.server.closing.wait()
        elif self.path == "/graphql":
            self._answer(*self.server.graphql(json.loads(body)))
        elif self.path.endswith("/file_stream"):
            self._answer(*self.server.stream(self.path.split("/")[-2], json.loads(body)))
        else:
            self._answer(404, {})

    def do_PUT(self):
        self.server.uploads[self.path.removeprefix("/upload/")] = self._body()
        self._answer(200, {})
