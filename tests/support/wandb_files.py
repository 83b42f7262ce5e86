"""Read an offline W&B run: protobuf records in LevelDB's log format."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER = 32768, 7
_FULL, _LAST = 1, 4


def _records(path):
    data, at, pending = path.read_bytes(), _HEADER, b""
    while at + _HEADER <= len(data):
        if (room := _BLOCK - at % _BLOCK) < _HEADER:
            at += room
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + _HEADER : at + _HEADER + length]
        at += _HEADER + length
        if kind in (_FULL, _LAST):
            yield Record.FromString(pending)
            pending = b""


def _values(items):
    return {".".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


def read(run):
    """Each W&B run in a run's folder: its record, config, history rows and exit code."""
    found = []
    for path in sorted(run.folder.path.glob("wandb/offline-run-*/*.wandb")):
        records = list(_records(path))
        head = next(r.run for r in records if r.HasField("run"))
        history = [_values(r.history.item) for r in records if r.HasField("history")]
        exits = [r.exit.exit_code for r in records if r.HasField("exit")]
        found.append((head, _values(head.config.update), history, exits))
    return found
