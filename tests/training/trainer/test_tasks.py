import json
import socket
from types import SimpleNamespace

from pgdot.training.trainer import tasks


def test_other_nodes_are_told_the_first_nodes_name_and_not_its_own_address_for_itself(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    monkeypatch.setenv("SLURM_PROCID", "0")
    monkeypatch.setenv("SLURM_NODELIST", "localhost")
    monkeypatch.setenv("MASTER_PORT", str(port))
    monkeypatch.setattr(tasks, "run_ranks", lambda *_: None)
    plan = SimpleNamespace(
        trainer=SimpleNamespace(ranks=2), allocation=SimpleNamespace(tasks=2, nodes=2)
    )
    store = tasks.TCPStore
    # The second task never comes, so the store must not wait for it.
    monkeypatch.setattr(tasks, "TCPStore", lambda *a, **k: store(*a, **k, wait_for_workers=False))
    first = tasks.Tasks(plan).__enter__()
    first.lead(None, {}, False)
    (address, *_), _ = json.loads(first._store.get("attempt 0"))
    assert address == "localhost"
